//! `[sflow]`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use control::configuration::Sflow;

use super::reader::{Table, Value};

/// Each gets its own copy of every datagram.
const MOST_COLLECTORS: usize = 8;
/// A VLAN tag, an IPv6 header and the ports, rounded up.
const SHORTEST_HEADER: usize = 64;

pub fn read(table: &mut Table) -> Option<Sflow> {
    let mut sflow = Sflow {
        collectors: Vec::new(),
        sampling_rate: 1000,
        polling_interval: Duration::from_secs(20),
        header_bytes: 128,
        agent_address: None,
    };
    table.set("sampling_rate", &mut sflow.sampling_rate, |value| {
        value.integer(0..=Sflow::HIGHEST_RATE)
    });
    table.set(
        "polling_interval",
        &mut sflow.polling_interval,
        |value| match value.clone().duration()? {
            time if time.is_zero() || (1.0..=3600.0).contains(&time.as_secs_f64()) => Some(time),
            _ => value.expected(r#"a time from "1s" to "1h", or "0s" for no counters"#),
        },
    );
    table.set("header_bytes", &mut sflow.header_bytes, |value| {
        value.integer(SHORTEST_HEADER..=Sflow::LONGEST_HEADER)
    });
    table.set("agent_address", &mut sflow.agent_address, |value| {
        one_host(&value, value.clone().address()?)
    });
    if sflow.sampling_rate == 0 && sflow.polling_interval.is_zero() {
        table.refuse_at(
            "sampling_rate",
            "with `polling_interval` at 0 too, nothing would be sent; remove [sflow] to turn it off",
        );
    }
    sflow.collectors = collectors(table.require("collectors")?)?;
    Some(sflow)
}

fn collectors(list: Value) -> Option<Vec<SocketAddr>> {
    let mut seen = Vec::new();
    list.clone().list(|item| match collector(&item)? {
        address if seen.contains(&address) => {
            item.refuse(format_args!("{address} is listed twice"))
        }
        address => {
            seen.push(address);
            Some(())
        }
    })?;
    match seen.len() {
        0 => list.refuse("name at least one, or remove [sflow] to turn it off"),
        1..=MOST_COLLECTORS => Some(seen),
        _ => list.refuse(format_args!("there can be {MOST_COLLECTORS} at most")),
    }
}

fn collector(item: &Value) -> Option<SocketAddr> {
    const WANTED: &str = r#"an IP address, perhaps with a port, such as "192.0.2.9", "192.0.2.9:6343" or "[2001:db8::9]:6343""#;
    let text = item.string(WANTED)?.trim();
    let unbracketed = text.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    let address = match unbracketed.unwrap_or(text).parse() {
        Ok(address) => SocketAddr::new(address, Sflow::PORT),
        Err(_) => item.parsed(WANTED)?,
    };
    match one_host(item, address.ip())? {
        _ if address.port() == 0 => item.expected("a port from 1 to 65535"),
        IpAddr::V6(host) if host.is_unicast_link_local() => item.refuse(format_args!(
            "{host} is link-local, so no route leads to it; use another of the collector's addresses"
        )),
        host => Some(SocketAddr::new(host, address.port())),
    }
}

fn one_host(value: &Value, address: IpAddr) -> Option<IpAddr> {
    match address.to_canonical() {
        it if it.is_unspecified() || it.is_multicast() || it == IpAddr::from([255; 4]) => {
            value.expected("the address of one host")
        }
        it => Some(it),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Source, interpret};

    fn section(keys: &str) -> Result<Sflow, String> {
        let source = Source {
            text: format!("[[interface]]\nname = 'a'\n[sflow]\n{keys}"),
            ..Source::default()
        };
        Ok(interpret(&source)?.sflow.unwrap())
    }

    #[test]
    fn collectors_of_either_family_get_the_usual_port_and_the_rest_has_defaults() {
        let sflow = section(
            "collectors = ['10.0.0.1', ' 10.0.0.1:99', 'FD00::1', '[fd00::2]', '[fd00::2]:99']",
        );
        let collectors = [
            "10.0.0.1:6343",
            "10.0.0.1:99",
            "[fd00::1]:6343",
            "[fd00::2]:6343",
            "[fd00::2]:99",
        ];
        let expected = Sflow {
            collectors: collectors.map(|it| it.parse().unwrap()).into(),
            sampling_rate: 1000,
            polling_interval: Duration::from_secs(20),
            header_bytes: 128,
            agent_address: None,
        };
        assert_eq!(sflow, Ok(expected));
    }

    #[test]
    fn each_mistake_is_named_once() {
        let listed = |list: &str| format!("collectors = {list}");
        let with = |keys: &str| format!("collectors = ['10.0.0.1']\n{keys}");
        let nine = format!(
            "{:?}",
            Vec::from_iter((1..10).map(|it| format!("10.0.0.{it}")))
        );
        for (keys, cause) in [
            (String::new(), "`collectors` is missing"),
            ("collector = '10.0.0.1'".into(), "did you mean `collectors`"),
            (listed("[]"), "at least one"),
            (listed(&nine), "8 at most"),
            (listed("['flows.example']"), "expected an IP address"),
            (listed("['10.0.0.1:0']"), "a port from 1"),
            (listed("['224.0.0.9']"), "one host"),
            (listed("['[fe80::1%2]:6343']"), "link-local"),
            (listed("['10.0.0.1', '::ffff:10.0.0.1']"), "listed twice"),
            (with("sampling_rate = -1"), "from 0 to 16777216"),
            (with("polling_interval = 20"), "a time with its unit"),
            (with("polling_interval = '10ms'"), r#"from "1s" to "1h""#),
            (with("header_bytes = 257"), "from 64 to 256"),
            (with("agent_address = '::'"), "one host"),
            (
                with("sampling_rate = 0\npolling_interval = '0s'"),
                "nothing would be sent",
            ),
        ] {
            let mistakes = section(&keys).unwrap_err();
            assert!(
                mistakes.contains(cause) && mistakes.lines().count() == 1,
                "{mistakes}"
            );
        }
    }
}
