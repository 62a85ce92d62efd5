//! `ripwire trace`.

use lab::{Family, Result, Stream};
use serde_json::json;

use crate::support::{Line, in_both_engines, require};

in_both_engines!(it_tells_the_fate_of_the_packets_that_match);

fn it_tells_the_fate_of_the_packets_that_match(engine: &str) -> Result<()> {
    require!("ip", "tcpdump");
    let net = Line::new()?;
    let ripwire = net.start(engine)?;
    for family in Family::BOTH {
        let (routed, unrouted) = (family.address(9, 1), family.address(8, 1));
        net.bob.own(family.network(9))?;
        net.bob.own(family.network(8))?;
        net.router.add_route(family.network(9), Line::bob(family))?;
        let streams = [routed, unrouted].map(|to| Stream::start(&net.alice, &net.bob, to));

        // On a busy machine the program takes some packets in a worker's place.
        lab::wait_until("the engine tells of a packet", || {
            let story = ripwire.json(&format!("trace --to {routed} -n 1"))?;
            let told = ["engine", "port", "fate", "prefix", "egress", "next_hop"]
                .map(|field| story[field].clone());
            anyhow::ensure!(
                json!(told)
                    == json!([
                        engine,
                        "west",
                        "forwarded",
                        family.network(9),
                        "east",
                        Line::bob(family)
                    ]),
                "{story}"
            );
            Ok(true)
        })?;

        let capture = net.lab.new_dir("trace")?.join("lost.pcap");
        let text = ripwire.text(&format!(
            "trace {unrouted} --reason linux -i west -n 3 -w {}",
            capture.display()
        ))?;
        assert_eq!(text.matches("to Linux (no_route").count(), 3, "{text}");
        let read = lab::stdout_of(
            std::process::Command::new("tcpdump")
                .args(["-n", "-r", "-"])
                .stdin(std::fs::File::open(capture)?),
        )?;
        assert_eq!(read.matches(&format!("> {unrouted}.")).count(), 3, "{read}");

        let hole = family.network(8);
        net.router.exec(&format!("ip route add blackhole {hole}"))?;
        let text = ripwire.text(&format!("trace {unrouted} --reason dropped -n 1"))?;
        let told = format!("matches {hole}, dropped (blackhole");
        assert!(text.contains(&told), "{text}");
        streams
            .into_iter()
            .try_for_each(|stream| stream.map(drop))?;
    }
    let maps = dataplane::Maps::open(ripwire.pin_dir())?;
    lab::wait_until("tracing is off again", || Ok(!maps.state().is_tracing()))
}
