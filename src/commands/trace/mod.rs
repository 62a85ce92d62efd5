//! `ripwire trace`: the fate of single packets.

mod capture_file;
mod interruption;
mod names;
mod options;
mod packet;
mod pcap;
mod pcapng;
mod rip;
mod story;

use std::fs::File;
use std::io::{self, IsTerminal};

use anyhow::{Context, Result};
use control::api::Client;
use control::run_dir::{Role, RunDir};
use dataplane::{Attachment, PortStatus, Trace, TraceEvent, TraceMessage};

use self::interruption::Interruption;
use self::names::Names;
pub use self::options::Options;
use self::options::Subject;
use self::pcap::Pcap;
use self::pcapng::Pcapng;
use self::story::Narrator;
use crate::exit::Failure;
use crate::output::{self, FAINT, Output};

fn is_traced(port: &PortStatus) -> bool {
    matches!(port.attachment, Attachment::Native | Attachment::Generic)
}

/// The indices of the port of this name, or else of those that carry it.
fn ports_of(name: &str, ports: &[PortStatus]) -> Result<Vec<u32>, Failure> {
    let traced = ports.iter().filter(|port| is_traced(port));
    let carries =
        |port: &&PortStatus| port.name == name || port.interfaces.iter().any(|it| it == name);
    let found = Vec::from_iter(
        traced
            .clone()
            .filter(carries)
            .filter_map(|port| port.ifindex),
    );
    if found.is_empty() {
        let names: Vec<_> = traced.map(|port| port.name.as_str()).collect();
        return Err(Failure::Usage(format!(
            "{name:?} is not among the ports on the fast path ({})",
            names.join(", ")
        )));
    }
    Ok(found)
}

pub fn run(options: &Options, run_dir: &RunDir, out: &mut Output) -> Result<()> {
    if let Some(Subject::Rip(own)) = &options.subject {
        if options.is_for_packets() {
            let cause =
                "`trace rip` takes its options after `rip`, as in `ripwire trace rip -i eth0`";
            return Err(Failure::Usage(cause.into()).into());
        }
        return rip::run(own, run_dir, out);
    }
    super::reach(Role::Dataplane, run_dir)?;
    let dataplane = dataplane::Client::new(run_dir.path());
    let ports = dataplane.status()?.ports;
    let chosen = (options.interface.as_ref())
        .map(|name| ports_of(name, &ports))
        .transpose()?;
    let filter = options.filter(chosen.as_deref())?;
    // No trace may wait for a pipe's reader, and no file may be emptied for a trace that is refused.
    let pipe = (options.capture()).filter(|path| capture_file::is_named_pipe(path));
    let pipe = pipe.map(capture_file::open).transpose()?;
    let mut trace = dataplane.trace(filter)?;
    let file = (pipe.map(Ok)).or_else(|| options.capture().map(capture_file::open));
    let control = Client::new(run_dir);
    let names = Names::new(&control, &ports);
    let interruption = Interruption::default();
    if options.pcapng.is_some() {
        (interruption.catch(trace.stopper()?)).context("cannot catch signals")?;
    }
    let has_text = !options
        .capture()
        .is_some_and(capture_file::is_standard_output);
    let mut reader = Reader {
        capture: Capture::begin(file.transpose()?, options, &ports, &names)
            .context("cannot write the capture")?,
        narrator: has_text.then(|| Narrator::new(control, &names)),
        names: &names,
        chosen,
        interruption: &interruption,
        lost: 0,
    };
    let is_unseen = |port: &&PortStatus| port.ifindex.is_some() && !is_traced(port);
    for port in ports
        .iter()
        .filter(is_unseen)
        .filter(|_| options.interface.is_none())
    {
        super::warn(format_args!(
            "{} is left to Linux, so what arrives there is not traced",
            port.name
        ));
    }
    if io::stderr().is_terminal() {
        output::aside(format_args!("{FAINT}tracing; Ctrl-C ends it{FAINT:#}"));
    }

    let read = reader.read(&mut trace, options.count.unwrap_or(u64::MAX), out);
    drop(trace);
    read.and(reader.finish())?;
    interruption.obey();
    Ok(())
}

enum Capture {
    None,
    Pcap(Pcap),
    Pcapng(Box<Pcapng>),
}

impl Capture {
    fn begin(
        file: Option<File>,
        options: &Options,
        ports: &[PortStatus],
        names: &Names,
    ) -> io::Result<Self> {
        let Some(file) = file else {
            return Ok(Self::None);
        };
        let ports = ports.iter().filter_map(|port| port.ifindex);
        match options.pcap {
            Some(_) => Pcap::begin(file, options.snap_length()).map(Self::Pcap),
            None => Pcapng::begin(file, options.snap_length(), ports, names)
                .map(|it| Self::Pcapng(it.into())),
        }
    }
}

/// Whether the capture still has a reader.
fn is_read(written: io::Result<()>) -> Result<bool> {
    match written {
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write the capture"),
    }
}

/// Takes what the dataplane process tells to the capture and the text.
struct Reader<'a> {
    capture: Capture,
    narrator: Option<Narrator<'a>>,
    names: &'a Names,
    /// The ingress ports, unless all are wanted.
    chosen: Option<Vec<u32>>,
    interruption: &'a Interruption,
    lost: u64,
}

impl Reader<'_> {
    fn read(&mut self, trace: &mut Trace, mut left: u64, out: &mut Output) -> Result<()> {
        while left > 0 {
            let message = trace.next_message().map_err(|_| {
                Failure::NotRunning("the dataplane process has ended the trace".into())
            })?;
            let goes_on = match message {
                TraceMessage::Event(event) if self.is_chosen(event.ingress_ifindex) => {
                    left -= 1;
                    is_read(self.save(&event))? && self.tell(&event, out)
                }
                TraceMessage::Lost { ifindex, frames } if self.is_chosen(ifindex) => {
                    is_read(self.note_loss(ifindex, frames))?
                }
                TraceMessage::End => false,
                _ => true,
            };
            if !goes_on {
                break;
            }
        }
        Ok(())
    }

    fn is_chosen(&self, ifindex: u32) -> bool {
        (self.chosen.as_ref()).is_none_or(|it| it.contains(&ifindex))
    }

    fn save(&mut self, event: &TraceEvent) -> io::Result<()> {
        match &mut self.capture {
            Capture::None => Ok(()),
            Capture::Pcap(file) => file.add(&event.before),
            Capture::Pcapng(file) => file.add(event, &story::fate(event, self.names), self.names),
        }
    }

    /// Returns whether there is any point in going on.
    fn tell(&mut self, event: &TraceEvent, out: &mut Output) -> bool {
        // After a signal, what is left goes to the file alone, which is quick.
        let Some(narrator) = (self.narrator.as_mut()).filter(|_| !self.interruption.has_come())
        else {
            return true;
        };
        let story = narrator.tell(event);
        match out.wants_json {
            true => out.compact(&story),
            false => out.text(story),
        }
        out.line("");
        out.flush()
    }

    fn note_loss(&mut self, ifindex: u32, packets: u64) -> io::Result<()> {
        self.lost += packets;
        match &mut self.capture {
            Capture::Pcapng(file) => file.note_loss(ifindex, packets, self.names),
            _ => Ok(()),
        }
    }

    fn finish(self) -> Result<()> {
        let Capture::Pcapng(file) = self.capture else {
            return Ok(());
        };
        if is_read(file.finish())? && self.lost != 0 {
            super::warn(format_args!(
                "the capture lacks {} of the packets that matched: they came faster than they were saved",
                self.lost
            ));
        }
        Ok(())
    }
}
