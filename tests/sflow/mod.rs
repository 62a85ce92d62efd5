//! sFlow, as Wireshark and pmacct's collector read it.

mod wireshark;

use std::net::{IpAddr, SocketAddr};

use anyhow::ensure;
use lab::{Datagram, Family, Firewall, Result, Ripwire, Role, Signal, Tap, wait_until};
use rustix::thread::{CpuSet, sched_setaffinity};

use self::wireshark::{Recorder, Sample};
use crate::firewall::rig::accelerating_config;
use crate::support::{Line, config, in_both_engines, require, start};

in_both_engines!(
    each_packet_has_one_chance_and_its_sample_tells_its_fate,
    pmacct_estimates_the_traffic_through_a_firewall,
);

const PORTS: [&str; 2] = ["west", "east"];
const THIS_DEVICE: u64 = 0x3FFF_FFFF;
const DISCARDED: u64 = 1 << 30;
const ACL: u64 = 258;
const BLACKHOLE_ROUTE: u64 = 269;

/// From alice. The destination port tells the cases apart.
fn frame(net: &Line, to: IpAddr, port: u16, payload: &[u8]) -> Result<Vec<u8>> {
    let headers = Datagram {
        source_mac: net.alice.port("eth0")?.mac()?,
        destination_mac: net.west.mac()?,
        source: (Line::alice(Family::of(to)), 40_000).into(),
        destination: (to, port).into(),
        ttl: 64,
    };
    Ok(headers.frame(payload))
}

/// All on one CPU, since each has its own pool.
fn send(net: &Line, frame: &[u8], count: usize) -> Result<()> {
    let tap = Tap::open(&net.alice.port("eth0")?)?;
    net.alice.run(|| {
        let mut cpus = CpuSet::new();
        cpus.set(lab::circuit::Tester::default_cpu()?);
        sched_setaffinity(None, &cpus)?;
        (0..count).try_for_each(|_| tap.send(frame))
    })
}

fn wait_for_rate(ripwire: &Ripwire, rate: u32) -> Result<()> {
    let maps = dataplane::Maps::open(ripwire.pin_dir())?;
    wait_until(&format!("the sampling rate is {rate}"), || {
        Ok(maps.state().sampling_rate() == rate)
    })
}

fn each_packet_has_one_chance_and_its_sample_tells_its_fate(engine: &str) -> Result<()> {
    require!("ip", "tshark");
    let net = Line::new()?;
    let (v4, v6, bob) = (Family::V4, Family::V6, Line::bob(Family::V4));
    for network in [7, 8, 9] {
        net.bob.own(v4.network(network))?;
    }
    net.router.add_route(v4.network(9), bob)?;
    (net.router).exec(&format!("ip route add blackhole {}", v4.network(8)))?;
    let ripwire = net.start(engine)?;
    let mut recorder = Recorder::new(&net.bob, (bob, 6343).into())?;
    let sample_one_in = |rate: u32| {
        let section = format!(
            "[sflow]\ncollectors = ['{bob}']\nsampling_rate = {rate}\n\
             polling_interval = '1s'\nheader_bytes = 101\n"
        );
        ripwire.configure(&(section + &config(engine, &PORTS)))?;
        ripwire.text("reload")?;
        wait_for_rate(&ripwire, rate)
    };
    let mark = |recorder: &mut Recorder, port: u16| {
        let marker = frame(&net, bob, port, b"marker")?;
        send(&net, &marker, 1)?;
        recorder.wait_for(&marker)
    };

    sample_one_in(1)?;
    let (west, east) = (u64::from(net.west.index()), u64::from(net.east.index()));
    let fates = [
        (v4.address(9, 1), east, bob.to_string()),
        (Line::bob(v6), east, Line::bob(v6).to_string()),
        (v4.address(1, 1), THIS_DEVICE, String::new()),
        (v4.address(8, 1), DISCARDED | BLACKHOLE_ROUTE, String::new()),
        // No route: with workers, one of them hands it to Linux.
        (v4.address(7, 1), 0, String::new()),
    ];
    for (port, (to, ..)) in (40_001..).zip(&fates) {
        send(&net, &frame(&net, *to, port, &[0; 300])?, 5)?;
    }
    // On a busy machine the program takes some packets in a worker's place.
    wait_until("sampled packets stay with their engine", || {
        let before = ripwire.counted("forwarded")?;
        send(&net, &frame(&net, bob, 40_009, b"")?, 5)?;
        Ok(ripwire.counted("forwarded")?.by(engine) >= before.by(engine) + 5)
    })?;
    mark(&mut recorder, 40_010)?;

    sample_one_in(20)?;
    send(&net, &frame(&net, bob, 40_011, b"")?, 3000)?;
    sample_one_in(1)?;
    mark(&mut recorder, 40_012)?;
    let counter_samples = || {
        Ok::<_, anyhow::Error>(ripwire.json("show status")?["sflow"]["counter_samples"].as_u64())
    };
    let so_far = counter_samples()?;
    wait_until("the counters are sent again", || {
        Ok(counter_samples()? > so_far)
    })?;
    recorder.receive();
    let unbroken = recorder.datagrams.len();

    // The ring holds fewer than these.
    let flood = frame(&net, bob, 40_013, b"")?;
    ripwire.signal(Role::Control, Signal::STOP)?;
    send(&net, &flood, 5000)?;
    ripwire.signal(Role::Control, Signal::CONT)?;
    recorder.wait_for(&flood)?;
    wait_until("the ring has room", || {
        Ok(ripwire.json("show status")?["sflow"]["packet_samples"].as_u64() > Some(3000))
    })?;
    let last = mark(&mut recorder, 40_014)?;
    recorder.datagrams.truncate(last + 1);
    recorder.datagrams.drain(unbroken..last);
    let lost = ripwire.json("show status")?["sflow"]["samples_lost"].as_u64();
    let status = ripwire.text("show status")?;
    assert!(
        status.contains("1 packet in 1, counters every 1s, agent 10.0.2.1"),
        "{status}"
    );

    let samples = recorder.dissect()?;
    let to_port = |port: u16| -> Vec<&Sample> {
        let is_wanted = |it: &&Sample| {
            it.text("udp.dstport") == port.to_string() && it.text("icmp.type").is_empty()
        };
        samples.iter().filter(is_wanted).collect()
    };
    let flow = |sample: &Sample, field: &str| sample.number(&format!("sflow.flow_sample.{field}"));
    for (port, (to, output, next_hop)) in (40_001..).zip(&fates) {
        let (sent, found) = (frame(&net, *to, port, &[0; 300])?, to_port(port));
        assert_eq!(found.len(), 5, "to {to}");
        let header = Vec::from_iter(sent[..101].iter().map(|it| format!("{it:02x}"))).join(":");
        for sample in found {
            let way = ["index", "input_interface", "output_interface"].map(|it| flow(sample, it));
            assert_eq!(way, [west, west, *output], "to {to}");
            let hop = ["sflow_245.nexthop", "sflow_245.nexthop.v6"].map(|it| sample.text(it));
            assert_eq!(hop.concat(), *next_hop);
            assert!(
                sample.text("sflow_245.header").starts_with(&header),
                "{sample:#?}"
            );
            assert_eq!(sample.number("sflow_245.header.sampled_header_length"), 101);
            assert_eq!(
                sample.number("sflow_245.header.frame_length"),
                sent.len() as u64 + 4
            );
            assert_eq!(sample.text("sflow_245.agent"), "10.0.2.1");
        }
    }

    // The standard deviation is 7. The hosts' own chatter is in the pool too.
    let sparse = to_port(40_011);
    assert!((105..=195).contains(&sparse.len()), "{}", sparse.len());
    assert!(sparse.iter().all(|it| flow(it, "sampling_rate") == 20));
    let pools = Vec::from_iter(sparse.iter().map(|it| flow(it, "sample_pool")));
    let gaps = std::collections::BTreeSet::from_iter(pools.windows(2).map(|it| it[1] - it[0]));
    assert!(gaps.len() > 20, "{gaps:?}");
    let [first, second, third] = [40_010, 40_012, 40_014].map(|port| to_port(port)[0]);
    let gain = |from, to, field| flow(to, field) - flow(from, field);
    assert!((3001..3030).contains(&gain(first, second, "sample_pool")));
    let of_west = samples
        .iter()
        .filter(|it| it.text("sflow.flow_sample.index") == west.to_string());
    for (number, sample) in (1..=flow(second, "sequence_number")).zip(of_west) {
        assert_eq!(
            [
                flow(sample, "sequence_number"),
                flow(sample, "dropped_packets")
            ],
            [number, 0]
        );
    }

    let [pool, sent, dropped] =
        ["sample_pool", "sequence_number", "dropped_packets"].map(|it| gain(second, third, it));
    assert!(
        dropped > 1000 && lost >= Some(dropped),
        "{dropped} and {lost:?}"
    );
    assert!(
        (5001..5030).contains(&pool) && pool == sent + dropped,
        "{pool} {sent} {dropped}"
    );

    for (ifindex, field) in [(west, "sflow_245.ifinpkt"), (east, "sflow_245.ifoutpkt")] {
        let of_port = samples
            .iter()
            .filter(|it| it.text("sflow_245.ifindex") == ifindex.to_string());
        let reports = Vec::from_iter(
            of_port.filter(|it| it.number("sflow_245.sequence_number") <= unbroken as u64),
        );
        let (first, last) = (reports[0], reports[reports.len() - 1]);
        // A worker that is kept waiting may lose some.
        let least = if ifindex == west { 3000 } else { 500 };
        assert!(
            (least..3300).contains(&(last.number(field) - first.number(field))),
            "{last:#?}"
        );
        assert_eq!(last.number("sflow_245.ifspeed"), 10_000_000_000);
    }

    ripwire.configure(&config(engine, &PORTS))?;
    ripwire.text("reload")?;
    wait_for_rate(&ripwire, 0)?;
    assert!(ripwire.json("show status")?["sflow"].is_null());
    Ok(())
}

fn pmacct_estimates_the_traffic_through_a_firewall(engine: &str) -> Result<()> {
    require!("nft", "sfacctd");
    let net = Line::new()?;
    let (bob, collector) = (
        Line::bob(Family::V4),
        SocketAddr::new(Line::bob(Family::V6), 6400),
    );
    let rules =
        "table inet t { chain c { type filter hook forward priority 0; udp dport 40002 drop; }; }";
    Firewall::nft(&net.router, rules)?;
    let folder = net.lab.new_dir("pmacct")?;
    let (settings, table) = (folder.join("sfacctd.conf"), folder.join("flows.csv"));
    let text = format!(
        "sfacctd_ip: {}\nsfacctd_port: 6400\nsfacctd_renormalize: true\nplugins: print\n\
         aggregate: peer_src_ip, in_iface, out_iface, dst_host, dst_port\nprint_refresh_time: 1\n\
         print_output: csv\nprint_output_file: {}\nprint_output_file_append: true\n",
        collector.ip(),
        table.display()
    );
    std::fs::write(&settings, text)?;
    let sfacctd = (net.bob).spawn(net.bob.command("sfacctd").arg("-f").arg(&settings))?;
    let section = format!(
        "[sflow]\ncollectors = ['{bob}', '{collector}']\nsampling_rate = 10\nagent_address = '10.0.1.1'\n"
    );
    let mut ripwire = start(
        &net.router,
        &(section + &accelerating_config(engine, &PORTS)),
    )?;
    net.wait_for_fast_path()?;
    sfacctd.wait_for_log("waiting for sFlow data")?;
    wait_for_rate(&ripwire, 10)?;
    let killed = ripwire.signal(Role::Control, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Control, killed)?;
    wait_until(
        "the new agent finds that the first collector is deaf",
        || {
            net.wait_for_fast_path()?;
            let status = ripwire.text("show status")?;
            Ok(status.contains("to 10.0.2.2:6343: Connection refused"))
        },
    )?;

    for port in [40_001, 40_002] {
        send(&net, &frame(&net, bob, port, &[0; 54])?, 2000)?;
    }

    for (port, output) in [(40_001, net.east.index().into()), (40_002, DISCARDED | ACL)] {
        let key = format!("10.0.1.1,{},{output},{bob},{port},", net.west.index());
        wait_until("pmacct's estimate is near", || {
            let rows = std::fs::read_to_string(&table)?;
            let (mut packets, mut bytes) = (0, 0);
            for counts in rows
                .lines()
                .filter_map(|it| it.strip_prefix(&key)?.split_once(','))
            {
                packets += counts.0.parse::<u64>()?;
                bytes += counts.1.parse::<u64>()?;
            }
            // The standard deviation is 80.
            ensure!(
                (1500..2500).contains(&packets) && bytes == 100 * packets,
                "{key}\n{rows}"
            );
            Ok(true)
        })?;
    }
    Ok(())
}
