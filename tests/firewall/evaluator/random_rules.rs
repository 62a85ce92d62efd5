//! Random rule sets for nft and for iptables-nft, about the few addresses and ports of the probes.

use std::fmt::Display;

use fastrand::Rng;
use lab::Family;

use super::wire::{HOSTS, PORTS, Side, address};

const CHAINS: usize = 3;

pub struct Writer<'a> {
    random: &'a mut Rng,
    /// Whether the rules may use conntrack and NAT.
    stateful: bool,
    // Of the rule in hand.
    family: Family,
    protocol: &'static str,
}

impl<'a> Writer<'a> {
    pub fn new(random: &'a mut Rng) -> Self {
        Self {
            stateful: random.bool(),
            random,
            family: Family::V4,
            protocol: "tcp",
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.random.u32(..count) == 0
    }

    fn sometimes(&mut self, text: &'static str) -> &'static str {
        self.pick(&[text, "", ""])
    }

    fn side(&mut self) -> Side {
        self.pick(&[Side::West, Side::East])
    }

    fn host(&mut self) -> String {
        address(self.family, self.side(), self.random.u8(..HOSTS)).to_string()
    }

    fn prefix(&mut self) -> String {
        let host = address(self.family, self.side(), self.random.u8(..HOSTS));
        let length = if host.is_ipv4() { 32 } else { 128 } - self.pick(&[0, 1, 2, 3, 3, 8, 12]);
        lab::IpNet::new_assert(host, length).trunc().to_string()
    }

    fn port(&mut self) -> u16 {
        self.random.u16(PORTS)
    }

    fn interface(&mut self) -> &'static str {
        self.pick(&["west", "east", "lo"])
    }

    fn mark(&mut self) -> u8 {
        self.random.u8(..4)
    }

    /// Ranges below `end` that do not overlap, though some touch. There is at least one.
    fn ranges(&mut self, end: u8, single: bool) -> Vec<(u8, u8)> {
        let (mut ranges, mut first) = (Vec::new(), self.random.u8(..3));
        while first < end {
            let last = first + if single { 0 } else { self.random.u8(..3) };
            ranges.push((first, last));
            first = last + self.random.u8(1..5);
        }
        ranges
    }

    fn host_ranges(&mut self, single: bool) -> Vec<String> {
        let (family, side) = (self.family, self.side());
        let ranges = self.ranges(HOSTS, single).into_iter();
        (ranges.map(|(a, b)| range(address(family, side, a), address(family, side, b)))).collect()
    }

    fn port_ranges(&mut self, single: bool) -> Vec<String> {
        let port = |at| PORTS.start + u16::from(at);
        let ranges = self.ranges(PORTS.len() as u8, single).into_iter();
        ranges.map(|(a, b)| range(port(a), port(b))).collect()
    }

    fn new_rule(&mut self, families: &[Family]) {
        self.family = self.pick(families);
        self.protocol = self.pick(&["tcp", "udp"]);
    }

    fn ip(&self) -> &'static str {
        match self.family {
            Family::V4 => "ip",
            Family::V6 => "ip6",
        }
    }

    pub fn nft(&mut self) -> String {
        let mut script = String::new();
        for table in 0..self.random.usize(1..3) {
            let (name, families) = self.pick(&[
                ("inet", &Family::BOTH[..]),
                ("inet", &Family::BOTH),
                ("ip", &[Family::V4]),
                ("ip6", &[Family::V6]),
            ]);
            script += &format!("table {name} t{table} {{\n");
            if self.one_in(12) {
                script += "flags dormant\n";
            }
            for chain in (0..CHAINS).rev() {
                let rules = self.nft_rules(families, chain + 1, "any");
                script += &format!("chain c{chain} {{\n{rules}}}\n");
            }
            for chain in 0..self.random.usize(1..4) {
                let hook = self.pick(&["prerouting", "forward", "forward", "postrouting"]);
                let priority = self.pick(&[-300, -300, -200, -150, -100, 0, 0, 10, 100, 150]);
                let policy = if self.one_in(8) { "drop" } else { "accept" };
                let rules = self.nft_rules(families, 0, hook);
                script += &format!(
                    "chain b{chain} {{\ntype filter hook {hook} priority {priority}; \
                    policy {policy}\n{rules}}}\n"
                );
            }
            if self.stateful && !self.one_in(3) {
                script += &self.nft_nat(families);
            }
            script += "}\n";
        }
        script
    }

    /// Rules that jump only to the chains from `next` on.
    fn nft_rules(&mut self, families: &[Family], next: usize, hook: &str) -> String {
        let rule = |_| {
            self.new_rule(families);
            let matches: Vec<_> = (0..self.pick(&[1, 1, 1, 2, 2, 3]))
                .map(|_| self.nft_match(hook))
                .collect();
            format!("{} {}\n", matches.join(" "), self.nft_action(next, hook))
        };
        (0..4).map(rule).collect()
    }

    /// A key, and elements for it.
    fn nft_set(&mut self) -> (String, Vec<String>) {
        let (ip, protocol, single) = (self.ip(), self.protocol, self.random.bool());
        let (host, port) = (
            self.pick(&["saddr", "daddr"]),
            self.pick(&["sport", "dport"]),
        );
        let (hosts, ports) = (self.host_ranges(single), self.port_ranges(single));
        let mut pairs = |left: &[String], right: &[String]| {
            let pairs = left
                .iter()
                .flat_map(|a| right.iter().map(move |b| format!("{a} . {b}")));
            let kept = pairs
                .enumerate()
                .filter(|(at, _)| *at == 0 || !self.one_in(4));
            Vec::from_iter(kept.map(|(_, pair)| pair))
        };
        let names = ["west", "east"].map(String::from);
        let protocols = ["tcp", "udp"].map(String::from);
        let choices = [
            (
                format!("{ip} {host} . {protocol} {port}"),
                pairs(&hosts, &ports),
            ),
            (format!("iifname . {ip} {host}"), pairs(&names, &hosts)),
            (
                format!("meta l4proto . th {port}"),
                pairs(&protocols, &ports),
            ),
            (format!("{ip} {host}"), hosts),
            (format!("{protocol} {port}"), ports),
            ("oifname".into(), vec!["east".into(), "lo".into()]),
            ("meta mark".into(), vec!["1-2".into(), "4".into()]),
        ];
        self.random.choice(choices).unwrap_or_default()
    }

    fn nft_match(&mut self, hook: &str) -> String {
        let (ip, protocol, not) = (self.ip(), self.protocol, self.sometimes("!="));
        let (host, port) = (
            self.pick(&["saddr", "daddr"]),
            self.pick(&["sport", "dport"]),
        );
        let order = self.pick(&["<", "<=", ">", ">="]);
        let (way, end) = (
            self.pick(&["original", "reply"]),
            self.pick(&["src", "dst"]),
        );
        match self.random.u8(..if self.stateful { 30 } else { 22 }) {
            0 | 1 => format!("{ip} {host} {not} {}", self.prefix()),
            2 => format!("{ip} {host} {not} {}", self.host_ranges(false)[0]),
            3 => format!("{ip} {host} {order} {}", self.host()),
            4 => format!(
                "{protocol} sport {} {protocol} dport {}",
                self.port(),
                self.port()
            ),
            5 => format!("{protocol} {port} {order} {}", self.port()),
            6 => format!("th {port} {not} {}", self.port_ranges(false)[0]),
            7..=10 => {
                let (key, elements) = self.nft_set();
                format!("{key} {not} {{ {} }}", elements.join(", "))
            }
            11 => format!("{} {not} {}", self.pick(&["iif", "oif"]), self.interface()),
            12 => {
                let name = self.pick(&["west", "ea*", "wes", "w*"]);
                format!("{} {not} \"{name}\"", self.pick(&["iifname", "oifname"]))
            }
            13 => format!("meta mark & {} {order} {}", self.mark() | 1, self.mark()),
            14 => format!("meta mark {not} {}", self.mark()),
            15 => format!("{protocol} {port} & {} == 0", self.pick(&[1, 2, 5])),
            16 if protocol == "tcp" => format!("tcp flags {not} {}", self.pick(&["syn", "ack"])),
            16 => format!("meta l4proto {not} udp"),
            17 => format!("fib {host} type {not} {}", self.pick(&["local", "unicast"])),
            18 if hook == "prerouting" => {
                let key = self.pick(&["saddr . iif", "saddr . mark . iif", "saddr"]);
                format!(
                    "fib {key} oif {}",
                    self.pick(&["missing", "exists", "west"])
                )
            }
            18 => format!("meta {} {not} 0", self.pick(&["iifgroup", "oifgroup"])),
            19 if ip == "ip" => self
                .pick(&["ip frag-off & 0x3fff 0", "ip hdrlength 5"])
                .into(),
            19 => self
                .pick(&["exthdr dst exists", "exthdr frag missing"])
                .into(),
            20 => {
                let choices = [
                    "meta length > 60",
                    "meta pkttype host",
                    "meta oiftype ether",
                ];
                self.pick(&choices).into()
            }
            21 => format!(
                "{ip} saddr {} {ip} daddr {not} {}",
                self.host(),
                self.host()
            ),
            22..=24 => {
                let states = [
                    "new",
                    "established,related",
                    "invalid",
                    "untracked",
                    "new,established",
                ];
                format!("ct state {not} {}", self.pick(&states))
            }
            25 => format!(
                "ct status {}",
                self.pick(&["dnat", "snat", "seen-reply", "assured"])
            ),
            26 => format!("ct direction {way}"),
            27 => format!("ct mark {not} {}", self.mark()),
            28 => format!("ct {way} {ip} {host} {not} {}", self.prefix()),
            _ => format!(
                "meta l4proto {protocol} ct {way} proto-{end} {order} {}",
                self.port()
            ),
        }
    }

    fn nft_verdict(&mut self, next: usize) -> String {
        match self.random.u8(..8) {
            0..=3 if next < CHAINS => {
                let how = self.pick(&["jump", "jump", "goto"]);
                format!("{how} c{}", self.random.usize(next..CHAINS))
            }
            _ => (self.pick(&["accept", "accept", "drop", "drop", "return", "continue"])).into(),
        }
    }

    fn nft_map(&mut self, mut data: impl FnMut(&mut Self) -> String) -> (String, String) {
        let (key, mut elements) = self.nft_set();
        if self.one_in(4) {
            elements.push("*".into());
        }
        let elements = elements.iter().map(|it| format!("{it} : {}", data(self)));
        (key, Vec::from_iter(elements).join(", "))
    }

    fn nft_action(&mut self, next: usize, hook: &str) -> String {
        match self.random.u8(..if self.stateful { 24 } else { 19 }) {
            0..=9 => format!("{} {}", self.sometimes("counter"), self.nft_verdict(next)),
            10..=12 => {
                let (key, elements) = self.nft_map(|this| this.nft_verdict(next));
                format!("{key} vmap {{ {elements} }}")
            }
            13 => {
                let (key, elements) = self.nft_map(|this| this.mark().to_string());
                format!("meta mark set {key} map {{ {elements} }}")
            }
            14 | 15 => format!("meta mark set {} {}", self.mark(), self.nft_verdict(next)),
            16 => {
                let change = self.pick(&["| 1", "^ 3", "& 2", ">> 1", "<< 1 & 7"]);
                format!("meta mark set meta mark {change}")
            }
            17 if hook == "forward" => "reject".into(),
            17 => self.pick(&["log", "limit rate 1/hour drop"]).into(),
            18 => "counter".into(),
            19 => "notrack".into(),
            20 => "meta mark set ct mark".into(),
            21 => format!("ct mark set {}", self.pick(&["1", "2", "meta mark"])),
            _ => {
                let [new, old] = [(); 2].map(|()| self.nft_verdict(next));
                format!("ct state vmap {{ new : {new}, established : {old} }}")
            }
        }
    }

    /// What alice opens is translated. Her side owns the pool of source addresses.
    fn nft_nat(&mut self, families: &[Family]) -> String {
        let (mut destinations, mut sources) = (String::new(), String::new());
        for _ in 0..2 {
            self.new_rule(families);
            let (ip, protocol) = (self.ip(), self.protocol);
            let head = format!("{ip} daddr != {} meta l4proto {protocol}", self.host());
            let to = match self.random.bool() {
                true => self.target(Side::East),
                false => {
                    let to = address(self.family, Side::East, self.random.u8(..HOSTS));
                    format!("{protocol} dport map {{ {} : {to} }}", self.port())
                }
            };
            let test = self.nft_match("prerouting");
            destinations += &format!("iifname west {head} {test} dnat {ip} to {to}\n");
            let how = match self.random.bool() {
                true => format!("snat {ip} to {}", self.target(Side::West)),
                false => "masquerade".into(),
            };
            sources += &format!("oifname east {head} {} {how}\n", self.nft_match("any"));
        }
        let [early, late] = [(); 2].map(|()| self.pick(&[-150, -100, 0, 100, 120]));
        format!(
            "chain in {{\ntype nat hook prerouting priority {early}\n{destinations}}}\n\
            chain out {{\ntype nat hook postrouting priority {late}\n{sources}}}\n"
        )
    }

    fn target(&mut self, side: Side) -> String {
        let host = address(self.family, side, self.random.u8(..HOSTS));
        match self.random.bool() {
            true => std::net::SocketAddr::new(host, self.port()).to_string(),
            false => host.to_string(),
        }
    }

    pub fn iptables(&mut self, family: Family) -> String {
        let mut text = String::new();
        for (table, chains) in [
            ("raw", &["PREROUTING"][..]),
            ("mangle", &["PREROUTING", "FORWARD", "POSTROUTING"]),
            ("filter", &["FORWARD"]),
        ] {
            let chain = self.pick(chains);
            let policy = if self.one_in(12) { "DROP" } else { "ACCEPT" };
            text += &format!("*{table}\n:{chain} {policy}\n:c0 -\n:c1 -\n");
            for (next, chain) in [chain, "c0", "c1"].into_iter().enumerate() {
                for _ in 0..self.random.usize(1..4) {
                    self.new_rule(&[family]);
                    let matches = self.iptables_matches(table, chain);
                    text += &format!(
                        "-A {chain} {matches} {}\n",
                        self.iptables_target(table, next)
                    );
                }
            }
            text += "COMMIT\n";
        }
        if self.stateful && !self.one_in(4) {
            // Only a connection that was let in at first can be dropped after its translation.
            let kind = self.pick(&["SNAT", "DNAT"]);
            let matches = self.iptables_matches("security", "FORWARD");
            text += &format!(
                "*security\n-A FORWARD {matches} -m conntrack --ctstate {kind} \
                -m state --state ESTABLISHED -j DROP\nCOMMIT\n*nat\n"
            );
            for _ in 0..2 {
                self.new_rule(&[family]);
                let (protocol, port) = (self.protocol, self.port());
                let (to, from) = (self.target(Side::East), self.target(Side::West));
                let how = [format!("SNAT --to {from}"), "MASQUERADE".into()];
                text += &format!(
                    "-A PREROUTING -i west -p {protocol} --dport {port}: -j DNAT --to {to}\n\
                    -A POSTROUTING -o east -p {protocol} --sport :{port} -j {}\n",
                    how[self.random.usize(..2)]
                );
            }
            text += "COMMIT\n";
        }
        text
    }

    fn iptables_matches(&mut self, table: &str, chain: &str) -> String {
        let mut words = Vec::new();
        for option in ["-s", "-d"] {
            if self.one_in(4) {
                words.push(format!(
                    "{} {option} {}",
                    self.sometimes("!"),
                    self.prefix()
                ));
            }
        }
        for (option, not_in) in [("-i", "POSTROUTING"), ("-o", "PREROUTING")] {
            if chain != not_in && self.one_in(6) {
                let name = self.pick(&["west", "east", "ea+", "wes"]);
                words.push(format!("{} {option} {name}", self.sometimes("!")));
            }
        }
        let (protocol, not) = (self.protocol, self.sometimes("!"));
        let (end, letter) = self.pick(&[("src", "s"), ("dst", "d")]);
        let ports = self.port_ranges(false).join(",").replace('-', ":");
        let first_ports = ports.split(',').next().unwrap_or_default();
        let way = self.pick(&["orig", "repl"]);
        let states = [
            "NEW",
            "ESTABLISHED,RELATED",
            "INVALID",
            "UNTRACKED",
            "SNAT",
            "DNAT,NEW",
        ];
        let state = self.pick(&states);
        words.push(
            match self.random.u8(..if self.stateful { 20 } else { 12 }) {
                0 | 1 => format!("-p {protocol} {not} --{letter}port {first_ports}"),
                // The option makes iptables-nft use its own match, as older versions do for all ports.
                2 if protocol == "tcp" => {
                    format!("-p tcp {not} --{letter}port {first_ports} ! --tcp-option 2")
                }
                2 | 3 => {
                    let option = self.pick(&["--sports", "--dports", "--ports"]);
                    format!("-p {protocol} -m multiport {not} {option} {ports}")
                }
                4 => format!(
                    "-p tcp {not} {}",
                    self.pick(&["--syn", "--tcp-flags ACK,FIN ACK"])
                ),
                5 => format!(
                    "-m iprange {not} --{end}-range {}",
                    self.host_ranges(false)[0]
                ),
                6 => format!(
                    "-m mark {not} --mark {}/{}",
                    self.mark(),
                    self.pick(&[1, 3, 7])
                ),
                7 => {
                    let kind = self.pick(&["LOCAL", "UNICAST", "MULTICAST"]);
                    format!("-m addrtype {not} --{end}-type {kind}")
                }
                8 if chain == "PREROUTING" && table != "filter" => {
                    format!(
                        "-m rpfilter {}",
                        self.pick(&["", "--invert", "--loose", "--validmark"])
                    )
                }
                8 => format!(
                    "-m pkttype {not} --pkt-type {}",
                    self.pick(&["unicast", "multicast"])
                ),
                9 => format!("{not} -p {protocol} -m comment --comment any"),
                10 if self.family == Family::V6 => self
                    .pick(&["-m rt --rt-type 0", "-m dst", "-p icmpv6 --icmpv6-type 128"])
                    .into(),
                10 => self
                    .pick(&["! -f", "-p icmp --icmp-type 8", "-m ttl --ttl-gt 9"])
                    .into(),
                11 if self.one_in(3) => self
                    .pick(&["-m length --length 0:60", "-m limit --limit 1/hour"])
                    .into(),
                11 => format!(
                    "-p {protocol} --sport {first_ports} {not} --dport {}",
                    self.port()
                ),
                12 | 13 => format!("-m conntrack {not} --ctstate {state}"),
                14 => format!("-m state {not} --state {}", self.pick(&states[..4])),
                15 => format!("-m conntrack {not} --ct{way}{end} {}", self.prefix()),
                16 => {
                    format!("-m conntrack --ctstate {state} {not} --ct{way}{end}port {first_ports}")
                }
                17 => format!("-m conntrack --ctdir {}", self.pick(&["ORIGINAL", "REPLY"])),
                18 => {
                    let details = ["--ctstatus SEEN_REPLY", "--ctproto udp"];
                    format!("-m conntrack {not} {}", self.pick(&details))
                }
                _ => format!("-m connmark {not} --mark {}/3", self.mark()),
            },
        );
        words.join(" ")
    }

    fn iptables_target(&mut self, table: &str, next: usize) -> String {
        match self.random.u8(..if self.stateful { 16 } else { 12 }) {
            0..=3 if next < 2 => {
                let how = self.pick(&["-j", "-j", "-g"]);
                format!("{how} c{}", self.random.usize(next..2))
            }
            0..=8 => format!("-j {}", self.pick(&["ACCEPT", "ACCEPT", "DROP", "RETURN"])),
            9 | 10 => format!("-j MARK --set-xmark {}/{}", self.mark(), self.mark()),
            11 => self.pick(&["", "", "-j LOG"]).into(),
            12 if table == "raw" => self.pick(&["-j NOTRACK", "-j CT --notrack"]).into(),
            12 | 13 => format!("-j CONNMARK --set-xmark {}/3", self.mark()),
            _ => {
                let masks = self.pick(&["", "--nfmask 1 --ctmask 3", "--nfmask 3 --ctmask 2"]);
                format!(
                    "-j CONNMARK --{}-mark {masks}",
                    self.pick(&["save", "restore"])
                )
            }
        }
    }
}

fn range<T: Display + PartialEq>(first: T, last: T) -> String {
    match first == last {
        true => first.to_string(),
        false => format!("{first}-{last}"),
    }
}
