//! The scripts of `bench/load/`, through each engine.

use lab::{Node, Result, Veth, stdout_of, wait_until};

use crate::support::{config, new_lab, project_file, start};

/// The set-up of docs/load-testing.md, before its ports are there.
struct Rig {
    tester: Node,
    router: Node,
}

impl Rig {
    fn new() -> Result<Self> {
        super::insist_on_the_vm()?;
        let lab = new_lab()?;
        Ok(Self {
            tester: lab.host("tester")?,
            router: lab.router("router")?,
        })
    }

    fn on_veth() -> Result<Self> {
        let rig = Self::new()?;
        let veth = Veth {
            queues: 2,
            ..Veth::default()
        };
        veth.link((&rig.tester, "out"), (&rig.router, "west"))?;
        veth.link((&rig.tester, "in"), (&rig.router, "east"))?;
        rig.number()?;
        Ok(rig)
    }

    fn number(&self) -> Result<()> {
        self.router.port("west")?.add_address("198.18.0.1/24")?;
        self.router.port("east")?.add_address("198.19.0.1/24")?;
        self.tester.port("out")?.add_address("198.18.0.2/24")?;
        self.tester.port("in")?.add_address("198.19.0.2/24")?;
        self.tester.own("198.18.0.0/15")?;
        // Neighbour discovery would count as frames that came back.
        self.tester.sysctl("ipv6/conf/all/disable_ipv6", "1")?;
        self.router.sysctl("ipv6/conf/all/disable_ipv6", "1")?;
        self.router.add_route("198.19.0.0/16", "198.19.0.2")
    }

    /// Runs scripts of `bench/load/`, of which the last is pktgen.sh.
    fn run(&self, before: &[&str], after: &[&str]) -> Result<String> {
        let mac = linux::netlink::mac_text(self.router.port("west")?.mac()?);
        let mut command = self.tester.command("env");
        command
            .current_dir(project_file("bench/load"))
            .envs([("THREADS", "2"), ("SETTLE", "0.3")]);
        let output = stdout_of(
            command
                .args(before)
                .args(["./pktgen.sh", "out", "in", &mac])
                .args(after),
        )?;
        print!("{output}");
        Ok(output)
    }

    fn pktgen_crosses(&self, engine: &str) -> Result<()> {
        let config = config(engine, &["west", "east"]).replace("name =", "passive = true\nname =");
        let mut ripwire = start(&self.router, &config)?;
        self.router
            .exec("ip neigh replace 198.19.0.2 dev east use")?;
        wait_until("the tester is resolved", || {
            Ok(ripwire.json("route get 198.19.1.1")?["next_hops"][0]["mac"].is_string())
        })?;
        let by_linux = self.router.forwarded_by_linux()?;

        let trial = self.run(&[], &["200", "1"])?;

        let figures: Vec<u64> = trial
            .split_whitespace()
            .map(str::parse)
            .collect::<Result<_, _>>()?;
        assert!(figures[0] == 200 && figures[1] >= 200, "{trial}");
        let forwarded = ripwire.counted("forwarded")?;
        assert!(
            forwarded.total() == 200 && forwarded.by(engine) > 0,
            "{forwarded:?}"
        );
        assert_eq!(self.router.forwarded_by_linux()?, by_linux);
        assert!(ripwire.stop()?.success());
        Ok(())
    }
}

#[test]
#[ignore = "needs cargo xtask vm"]
fn through_veth_with_two_queues() -> Result<()> {
    let rig = Rig::on_veth()?;
    rig.pktgen_crosses("xdp")?;
    rig.pktgen_crosses("afxdp")
}

#[test]
#[ignore = "needs cargo xtask vm"]
fn the_search_finds_a_known_limit() -> Result<()> {
    let rig = Rig::on_veth()?;
    // Under emulation the sender falls behind and catches up, in bursts that nftables would not allow by default.
    let limit = "add table ip t ; add chain ip t c { type filter hook forward priority 0 ; } ; \
                 add rule ip t c limit rate over 300/second burst 100 packets drop";
    stdout_of(rig.router.command("nft").arg(limit))?;
    let search = rig.run(
        &[
            "TRIAL_SECONDS=1",
            "PRECISION_PERCENT=25",
            "./rfc2544.sh",
            "1000",
        ],
        &[],
    )?;
    let rate = search
        .split("No-loss rate: ")
        .nth(1)
        .and_then(|rest| rest.split(' ').next()?.parse().ok());
    assert!(
        rate.is_some_and(|rate| (100..=600).contains(&rate)),
        "{search}"
    );
    Ok(())
}

#[test]
#[ignore = "needs cargo xtask vm"]
fn through_virtio_net() -> Result<()> {
    let rig = Rig::new()?;
    let cards = linux::netlink::Socket::route()?.links()?;
    let places = [
        (&rig.tester, "out"),
        (&rig.router, "west"),
        (&rig.router, "east"),
        (&rig.tester, "in"),
    ];
    for (number, (node, name)) in (0..).zip(places) {
        let card = cards
            .iter()
            .find(|card| card.mac == [0x02, 0x72, 0x69, 0x70, 0, number]);
        node.take_card(card.expect("the VM has four cards").index, name)?
            .set_up(true)?;
    }
    rig.number()?;
    rig.pktgen_crosses("xdp")?;
    rig.pktgen_crosses("afxdp")
}
