//! `ripwire trace --pcapng`, and the filters by protocol and port.

use std::net::{IpAddr, SocketAddr};
use std::process::Stdio;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::ensure;
use lab::{
    Datagram, Family, Result, Ripwire, Role, Signal, Tap, Veth, internet_checksum, wait_until,
};

use super::trace::it_tells_the_fate_of_the_packets_that_match;
use crate::support::capture::{Capture, frames_in, tagged};
use crate::support::{Line, in_both_engines, require};

in_both_engines!(packets_are_traced_and_captured);

const PORT: u16 = 7777;
const IP: usize = 14;

/// Sends frames from alice, and sees what reaches bob.
struct Rig {
    ripwire: Ripwire,
    alice: Tap,
    bob: Tap,
    net: Line,
}

impl Rig {
    fn datagram(&self, to: IpAddr, port: u16) -> Result<Datagram> {
        let family = if to.is_ipv4() { Family::V4 } else { Family::V6 };
        Ok(Datagram {
            source_mac: self.net.alice.port("eth0")?.mac()?,
            destination_mac: self.net.west.mac()?,
            source: SocketAddr::new(Line::alice(family), 1000),
            destination: SocketAddr::new(to, port),
            ttl: 64,
        })
    }

    fn to_bob(&self, family: Family, port: u16, payload: &[u8]) -> Result<Vec<u8>> {
        Ok(self.datagram(Line::bob(family), port)?.frame(payload))
    }

    /// Returns the frame as bob got it, which is known by its end.
    fn deliver(&self, frame: &[u8]) -> Result<Vec<u8>> {
        self.alice.send(frame)?;
        (self.bob).wait_for(|it| it.ends_with(&frame[frame.len() - 8..]))
    }
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

fn packets_are_traced_and_captured(engine: &str) -> Result<()> {
    require!("ip", "tcpdump", "tshark");
    let net = Line::of(Veth {
        mtu: 9000,
        ..Veth::default()
    })?;
    net.bob.own("10.0.8.0/23")?;
    net.bob.port("eth0")?.add_address("10.0.2.3/24")?;
    net.router.exec("ip route add blackhole 10.0.8.0/24")?;
    (net.router).exec("ip route add 10.0.9.0/24 nexthop via 10.0.2.2 nexthop via 10.0.2.3")?;
    let rig = Rig {
        ripwire: net.start(engine)?,
        alice: Tap::open(&net.alice.port("eth0")?)?,
        bob: Tap::open(&net.bob.port("eth0")?)?,
        net,
    };
    whole_before_and_after_with_their_fates(&rig)?;
    by_protocol_and_port(&rig)?;
    with_a_count_of_those_lost(&rig)?;
    cut_to_the_snap_length_on_standard_output(&rig)?;
    if engine == "afxdp" {
        as_they_arrived_while_the_worker_is_stuck(&rig)?;
    }
    it_tells_the_fate_of_the_packets_that_match(&rig.net, &rig.ripwire, engine)
}

/// The program writes its choice of a path behind a frame that is meant for a worker.
fn as_they_arrived_while_the_worker_is_stuck(rig: &Rig) -> Result<()> {
    let frame = rig.datagram("10.0.9.1".parse()?, PORT)?.frame(&noise(99));
    let mut capture = Capture::start(&rig.ripwire, &format!("--port {PORT}"))?;
    let dataplane = rig.ripwire.signal(Role::Dataplane, Signal::STOP)?;
    let mut arrived = 0;
    let taken_over = wait_until("the program forwards", || {
        rig.alice.send(&frame)?;
        let next = rig.bob.receive(Duration::from_millis(20))?;
        arrived += u32::from(next.is_some_and(|it| it.ends_with(&noise(99))));
        Ok(arrived == 5)
    });
    rustix::process::kill_process(dataplane, Signal::CONT)?;
    taken_over?;
    let lengths = Vec::from_iter(capture.interrupt()?.iter().map(Vec::len));
    ensure!(
        lengths.len() >= 10 && lengths.iter().all(|&it| it == frame.len()),
        "{lengths:?}"
    );
    Ok(())
}

fn whole_before_and_after_with_their_fates(rig: &Rig) -> Result<()> {
    let by_several_paths = rig.datagram("10.0.9.1".parse()?, PORT)?.frame(&noise(99));
    wait_until("the path's neighbour is known", || {
        let by_linux = rig.net.router.forwarded_by_linux()?;
        rig.deliver(&by_several_paths)?;
        Ok(rig.net.router.forwarded_by_linux()? == by_linux)
    })?;
    let mut capture = Capture::start(&rig.ripwire, &format!("--port {PORT}"))?;
    let now = || Ok::<_, anyhow::Error>(SystemTime::now().duration_since(UNIX_EPOCH)?.as_nanos());
    let mut expected = Vec::new();
    let mut expect = |frame: Vec<u8>, port: &'static str, id: usize, comment: &str, times| {
        expected.push((frame, port, id.to_string(), comment.to_owned(), times));
    };

    let mut dying = rig.datagram(Line::bob(Family::V6), PORT)?;
    dying.ttl = 1;
    let doomed = rig.datagram("10.0.8.1".parse()?, PORT)?;
    let refused = [
        (dying, "to Linux (ttl_expired: "),
        (doomed, "dropped (blackhole: "),
    ];
    let began = now()?;
    for (id, (datagram, fate)) in (1..).zip(refused) {
        let frame = datagram.frame(&noise(5000));
        rig.alice.send(&frame)?;
        capture.process.wait_for_log(fate)?;
        expect(frame, "west", id, fate, began..now()?);
    }
    let mut forwarded = vec![(by_several_paths, 0, "forwarded to 10.0.2.".to_owned())];
    for family in Family::BOTH {
        for (length, padding) in [(8, 10), (1401, 0), (8952, 0)] {
            let fate = format!("forwarded to {} on east", Line::bob(family));
            forwarded.push((rig.to_bob(family, PORT, &noise(length))?, padding, fate));
        }
    }
    for (id, (packet, padding, fate)) in (3..).zip(forwarded) {
        let (frame, sent) = ([&packet[..], &noise(padding)].concat(), now()?);
        rig.alice.send(&frame)?;
        let arrived = (rig.bob).wait_for(|it| it.ends_with(&packet[packet.len() - 8..]))?;
        expect(frame, "west", id, &fate, sent..now()?);
        expect(arrived, "east", id, "rewritten, from west", sent..now()?);
    }

    let frames = capture.interrupt()?;
    let fields = capture.fields([
        "interface_name",
        "packet_flags_direction",
        "packet_id",
        "comment",
        "time_epoch",
        "len",
    ])?;
    assert_eq!(
        [frames.len(), fields.len()],
        [expected.len(); 2],
        "{fields:?}"
    );
    for ((saved, told), (frame, port, id, fate, times)) in frames.iter().zip(fields).zip(expected) {
        let [interface, direction, packet_id, comment, time, length] = &told;
        let inbound_or_outbound = if port == "west" { '1' } else { '2' };
        ensure!(*saved == frame, "other bytes: {told:?}");
        ensure!(*length == frame.len().to_string(), "{told:?}");
        ensure!(interface == port && *packet_id == id, "{told:?}");
        ensure!(direction.ends_with(inbound_or_outbound), "{told:?}");
        ensure!(comment.starts_with(&fate), "{told:?}");
        let time: u128 = time.replace('.', "").parse()?;
        ensure!(times.contains(&time), "{told:?} is not in {times:?}");
    }
    Ok(())
}

/// Changes an IPv4 header, and mends its length and checksum.
fn with_ipv4(frame: &[u8], change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let (mut header, payload) = (frame[IP..IP + 20].to_vec(), &frame[IP + 20..]);
    change(&mut header);
    header[0] = 0x40 | (header.len() / 4) as u8;
    let length = (header.len() + payload.len()) as u16;
    header[2..4].copy_from_slice(&length.to_be_bytes());
    header[10..12].fill(0);
    let checksum = internet_checksum(&header);
    header[10..12].copy_from_slice(&checksum.to_be_bytes());
    [&frame[..IP], &header[..], payload].concat()
}

/// Puts an extension header first. `rest` follows its Next Header field.
fn with_extension(frame: &[u8], kind: u8, rest: &[u8]) -> Vec<u8> {
    let mut frame = [&frame[..IP + 40], &[frame[IP + 6]], rest, &frame[IP + 40..]].concat();
    let length = (frame.len() - IP - 40) as u16;
    frame[IP + 4..IP + 6].copy_from_slice(&length.to_be_bytes());
    frame[IP + 6] = kind;
    frame
}

fn by_protocol_and_port(rig: &Rig) -> Result<()> {
    let v4 = rig.to_bob(Family::V4, PORT, &noise(16))?;
    let v6 = rig.to_bob(Family::V6, PORT, &noise(16))?;
    let longest_options = [&[255][..], &[0; 2046]].concat();
    let options = |frame: &[u8]| with_extension(frame, 60, &longest_options);
    let fragment = |offset: u8| with_extension(&v6, 44, &[0, 0, offset << 3 | 1, 0, 0, 0, offset]);
    let mut two_tags = tagged(&tagged(&v6, 5), 6);
    two_tags[12..14].copy_from_slice(&[0x88, 0xA8]);
    let mut ports_in_padding = with_ipv4(&v4[..IP + 20], |_| ());
    ports_in_padding.extend(&v4[IP + 20..]);
    let arp = [&v4[..12], &[0x08, 0x06], &[0; 46]].concat();
    let frames = [
        ('a', v4.clone()),
        ('b', v6.clone()),
        ('c', with_ipv4(&v4, |it| it.extend([1; 8]))),
        ('d', tagged(&v4, 5)),
        ('e', two_tags),
        // Its ports lie in its second buffer.
        ('f', options(&options(&v6))),
        ('g', with_ipv4(&v4, |it| it[6] = 0x20)),
        ('h', fragment(0)),
        ('i', with_extension(&v6, 51, &[&[2][..], &[0; 14]].concat())),
        // Later fragments, whose data looks like those ports.
        ('j', with_ipv4(&v4, |it| it[7] = 9)),
        ('k', fragment(9)),
        ('l', ports_in_padding),
        ('m', with_ipv4(&v4, |it| it[9] = 6)),
        ('n', with_ipv4(&v4, |it| it[9] = 253)),
        ('o', rig.to_bob(Family::V4, PORT + 1, &noise(16))?),
        ('p', arp),
    ];
    let last = rig.to_bob(Family::V4, 9, &noise(17))?;
    for (filter, expected) in [
        ("--port 7777", "abcdefghim"),
        ("--protocol udp", "abcdefghijklo"),
        ("--protocol 6 --from-port 1000", "m"),
        ("--to-port 7778-7779", "o"),
        ("--to-port 1000", ""),
        ("--protocol udp --port 1000 --to 10.0.2.2", "acdgo"),
        ("--protocol ah", "i"),
        ("--protocol arp", "p"),
    ] {
        let mut capture = Capture::start(&rig.ripwire, filter)?;
        (frames.iter()).try_for_each(|(_, frame)| rig.alice.send(frame))?;
        rig.deliver(&last)?;
        let saved = capture.interrupt()?;
        let found = frames.iter().filter(|(_, frame)| saved.contains(frame));
        assert_eq!(
            String::from_iter(found.map(|it| it.0)),
            expected,
            "{filter}"
        );
    }
    Ok(())
}

fn with_a_count_of_those_lost(rig: &Rig) -> Result<()> {
    // More than all the buffers on the way to a stopped command hold.
    const FLOOD: u64 = 300;
    let jumbo = rig.to_bob(Family::V4, PORT, &noise(8900))?;
    let rare = rig.to_bob(Family::V4, PORT + 1, &noise(8901))?;
    let flood = |capture: &mut Capture| {
        capture.process.signal(Signal::STOP)?;
        (0..FLOOD).try_for_each(|_| rig.deliver(&jumbo).map(drop))?;
        let arrived = rig.deliver(&rare)?;
        capture.process.signal(Signal::CONT).map(|()| arrived)
    };

    let mut capture = Capture::start(&rig.ripwire, "--port 7778")?;
    let arrived = flood(&mut capture)?;
    ensure!(capture.interrupt()? == [rare.clone(), arrived]);
    ensure!(!capture.process.log().contains("lacks"));

    let mut capture = Capture::start(&rig.ripwire, "--port 7777-7779")?;
    flood(&mut capture)?;
    let (marker, mut sent) = (rig.to_bob(Family::V4, PORT + 2, &noise(8))?, FLOOD + 1);
    wait_until("the command has caught up", || {
        rig.deliver(&marker)?;
        sent += 1;
        Ok(capture.process.log().contains(":7779 "))
    })?;
    // The packet after a gap tells of it.
    rig.deliver(&marker)?;
    capture.process.signal(Signal::TERM)?;
    capture.process.wait()?;
    let fields = capture.fields(["drop_count"])?;
    let lost: u64 = (fields.iter().flatten().flat_map(|it| it.parse::<u64>())).sum();
    ensure!(lost > 0);
    assert_eq!(fields.len() as u64 / 2 + lost, sent + 1);
    let log = capture.process.log();
    ensure!(
        log.contains(&format!("the capture lacks {lost} of")),
        "{log}"
    );

    let mut reader = pcap_file::pcapng::PcapNgReader::new(std::fs::File::open(&capture.file)?)?;
    let mut totals = Vec::new();
    while let Some(block) = reader.next_block() {
        if let pcap_file::pcapng::Block::InterfaceStatistics(it) = block?.0 {
            totals.extend(it.options.iter().map(|option| format!("{option:?}")));
        }
    }
    ensure!(totals.contains(&format!("IsbIfDrop({lost})")), "{totals:?}");
    Ok(())
}

fn cut_to_the_snap_length_on_standard_output(rig: &Rig) -> Result<()> {
    const PCAP: [u8; 4] = [0xD4, 0xC3, 0xB2, 0xA1];
    const PCAPNG: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
    let frame = rig.to_bob(Family::V6, PORT, &noise(1000))?;
    let file = rig.net.lab.new_dir("stream")?.join("output");
    for (options, magic, kept, records) in [
        // As release 0.1.0 wrote it.
        ("-w -", PCAP, 256, 1),
        ("-w - -s 0", PCAP, frame.len(), 1),
        ("--pcapng - -s 61", PCAPNG, 61, 2),
    ] {
        let plain = (rig.ripwire).command(&format!("trace --port {PORT} -n 1 {options}"));
        let mut command = rig.net.router.command("nohup");
        command.arg(plain.get_program()).args(plain.get_args());
        let output = Stdio::from(std::fs::File::create(&file)?);
        let mut trace = command.stdout(output).spawn()?;
        wait_until("the capture has begun", || Ok(file.metadata()?.len() > 0))?;
        rustix::process::kill_process(rustix::process::Pid::from_child(&trace), Signal::HUP)?;
        let arrived = rig.deliver(&frame)?;
        wait_until("the trace ends", || Ok(trace.try_wait()?.is_some()))?;
        ensure!(trace.wait()?.success() && std::fs::read(&file)?.starts_with(&magic));
        let expected = [&frame[..kept], &arrived[..kept]];
        assert_eq!(frames_in(&file)?, expected[..records], "{options}");
    }
    Ok(())
}
