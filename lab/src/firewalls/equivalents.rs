//! Rule sets of the same shape as those of programs that are too large to run in a test.

use anyhow::Result;

use super::{Firewall, service};
use crate::{Family, Node};

const PUBLISHED: u16 = Firewall::PUBLISHED_PORT;
const SERVICE: u16 = Firewall::SERVICE_PORT;
const BLOCKED: u16 = Firewall::BLOCKED_PORT;

/// One line for TCP and one for UDP.
fn for_both(line: impl Fn(&str) -> String) -> String {
    ["tcp", "udp"].map(line).join("\n")
}

pub fn docker(router: &Node, bridge: &str) -> Result<()> {
    Family::BOTH.into_iter().try_for_each(|family| {
        let (network, to) = (family.network(1), service(family));
        let container = to.ip();
        let published = for_both(|p| {
            format!("-A DOCKER ! -i {bridge} -p {p} -m {p} --dport {PUBLISHED} -j DNAT --to {to}")
        });
        let hairpin = for_both(|p| {
            format!(
                "-A POSTROUTING -s {container} -d {container} -p {p} --dport {SERVICE} -j MASQUERADE"
            )
        });
        let opened = for_both(|p| {
            format!(
                "-A DOCKER -d {container} ! -i {bridge} -o {bridge} -p {p} --dport {SERVICE} -j ACCEPT"
            )
        });
        let blocked =
            for_both(|p| format!("-A DOCKER-USER -i {bridge} -p {p} --dport {BLOCKED} -j DROP"));
        let rules = format!(
            "*nat
:DOCKER -
-A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER
-A OUTPUT -m addrtype --dst-type LOCAL -j DOCKER
-A POSTROUTING -s {network} ! -o {bridge} -j MASQUERADE
{hairpin}
-A DOCKER -i {bridge} -j RETURN
{published}
COMMIT
*filter
:FORWARD DROP
:DOCKER -
:DOCKER-ISOLATION-STAGE-1 -
:DOCKER-ISOLATION-STAGE-2 -
:DOCKER-USER -
-A FORWARD -j DOCKER-USER
-A FORWARD -j DOCKER-ISOLATION-STAGE-1
-A FORWARD -o {bridge} -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A FORWARD -o {bridge} -j DOCKER
-A FORWARD -i {bridge} ! -o {bridge} -j ACCEPT
-A FORWARD -i {bridge} -o {bridge} -j ACCEPT
{opened}
-A DOCKER-ISOLATION-STAGE-1 -i {bridge} ! -o {bridge} -j DOCKER-ISOLATION-STAGE-2
-A DOCKER-ISOLATION-STAGE-1 -j RETURN
-A DOCKER-ISOLATION-STAGE-2 -o {bridge} -j DROP
-A DOCKER-ISOLATION-STAGE-2 -j RETURN
{blocked}
-A DOCKER-USER -j RETURN
COMMIT
"
        );
        Firewall::iptables(router, family, &rules)
    })
}

/// The forwarded and the blocked port are what an administrator's hook would add.
pub fn libvirt(router: &Node, bridge: &str, outside: &str) -> Result<()> {
    Family::BOTH.into_iter().try_for_each(|family| {
        let (network, to) = (family.network(1), service(family));
        let guest = to.ip();
        let published = for_both(|p| {
            format!("-A PREROUTING -i {outside} -p {p} --dport {PUBLISHED} -j DNAT --to {to}")
        });
        let opened = for_both(|p| {
            format!("-A LIBVIRT_FWI -d {guest} -o {bridge} -p {p} --dport {SERVICE} -j ACCEPT")
        });
        let blocked =
            for_both(|p| format!("-A LIBVIRT_FWO -i {bridge} -p {p} --dport {BLOCKED} -j REJECT"));
        let masquerade = match Firewall::Libvirt.masquerades(family) {
            false => String::new(),
            true => format!(
                "-A LIBVIRT_PRT -s {network} -d 224.0.0.0/24 -j RETURN
-A LIBVIRT_PRT -s {network} -d 255.255.255.255/32 -j RETURN
-A LIBVIRT_PRT -s {network} ! -d {network} -p tcp -j MASQUERADE --to-ports 1024-65535
-A LIBVIRT_PRT -s {network} ! -d {network} -p udp -j MASQUERADE --to-ports 1024-65535
-A LIBVIRT_PRT -s {network} ! -d {network} -j MASQUERADE"
            ),
        };
        let rules = format!(
            "*mangle
:LIBVIRT_PRT -
-A POSTROUTING -j LIBVIRT_PRT
-A LIBVIRT_PRT -o {bridge} -p udp -m udp --dport 68 -j CHECKSUM --checksum-fill
COMMIT
*nat
:LIBVIRT_PRT -
{published}
-A POSTROUTING -j LIBVIRT_PRT
{masquerade}
COMMIT
*filter
:LIBVIRT_FWI -
:LIBVIRT_FWO -
:LIBVIRT_FWX -
:LIBVIRT_INP -
-A INPUT -j LIBVIRT_INP
-A FORWARD -j LIBVIRT_FWX
-A FORWARD -j LIBVIRT_FWI
-A FORWARD -j LIBVIRT_FWO
{opened}
-A LIBVIRT_FWI -d {network} -o {bridge} -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A LIBVIRT_FWI -o {bridge} -j REJECT
{blocked}
-A LIBVIRT_FWO -s {network} -i {bridge} -j ACCEPT
-A LIBVIRT_FWO -i {bridge} -j REJECT
-A LIBVIRT_FWX -i {bridge} -o {bridge} -j ACCEPT
-A LIBVIRT_INP -i {bridge} -p udp -m udp --dport 53 -j ACCEPT
COMMIT
"
        );
        Firewall::iptables(router, family, &rules)
    })
}

pub fn home_gateway(router: &Node, lan: &str, wan: &str) -> Result<()> {
    let [v4, v6] = Family::BOTH.map(service);
    let script = format!(
        r#"table inet gateway {{
    set banned {{ type ipv4_addr; flags interval, timeout; elements = {{ 198.18.0.0/24 timeout 1h }} }}
    chain refuse {{
        limit rate 5/minute log prefix "refused: "
        counter reject with icmpx admin-prohibited
    }}
    chain from_lan {{
        meta l4proto {{ tcp, udp }} th dport {{ {BLOCKED}, 137-139, 445 }} goto refuse
        oifname "{wan}" counter accept
    }}
    chain from_wan {{
        ct status dnat counter accept
        icmpv6 type echo-request limit rate 100/second accept
    }}
    chain input {{
        type filter hook input priority filter; policy drop
        ct state established,related accept
        iifname {{ "lo", "{lan}" }} accept
        meta l4proto {{ icmp, ipv6-icmp }} accept
    }}
    chain clamp {{
        type filter hook forward priority mangle
        tcp flags syn / syn,rst tcp option maxseg size set rt mtu
    }}
    chain forward {{
        type filter hook forward priority filter; policy drop
        ip saddr @banned drop
        ct state vmap {{ established : accept, related : accept, invalid : drop }}
        iifname vmap {{ "{lan}" : jump from_lan, "{wan}" : jump from_wan }}
        limit rate 5/minute log prefix "dropped: "
    }}
    chain publish {{
        type nat hook prerouting priority dstnat
        iifname "{wan}" meta nfproto ipv4 meta l4proto {{ tcp, udp }} th dport {PUBLISHED} dnat ip to {v4}
        iifname "{wan}" meta nfproto ipv6 meta l4proto {{ tcp, udp }} th dport {PUBLISHED} dnat ip6 to {v6}
    }}
    chain hide {{
        type nat hook postrouting priority srcnat
        oifname "{wan}" meta nfproto ipv4 masquerade
    }}
}}
"#
    );
    Firewall::nft(router, &script)
}
