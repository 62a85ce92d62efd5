//! `ripwire trace`.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixListener;

use lab::{Family, Result, Ripwire, Stream};
use serde_json::json;

use crate::support::{Line, new_lab};

#[test]
fn a_dataplane_that_does_not_know_the_request_is_to_be_restarted() -> Result<()> {
    let lab = new_lab()?;
    let run_dir = lab.new_dir("older")?;
    let older = UnixListener::bind(run_dir.join("dataplane.sock"))?;
    std::thread::spawn(move || BufReader::new(older.accept()?.0).read_line(&mut String::new()));
    let refusal = dataplane::Client::new(&run_dir)
        .trace(Default::default())
        .unwrap_err();
    assert!(
        refusal.to_string().contains("`ripwire restart`"),
        "{refusal}"
    );
    Ok(())
}

pub fn it_tells_the_fate_of_the_packets_that_match(
    net: &Line,
    ripwire: &Ripwire,
    engine: &str,
) -> Result<()> {
    for family in Family::BOTH {
        let (routed, unrouted) = (family.address(7, 1), family.address(6, 1));
        net.bob.own(family.network(7))?;
        net.bob.own(family.network(6))?;
        net.router.add_route(family.network(7), Line::bob(family))?;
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
                        family.network(7),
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

        let hole = family.network(6);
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
