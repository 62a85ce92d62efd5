//! The routers that ripwire is measured against, but for Linux itself.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use arrayvec::ArrayVec;
use aya::maps::XskMap;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use dataplane::batch::BATCH;
use dataplane::xsk::{BindOptions, Binding, Mode, Socket, Umem};
use forward::Frame;
use lab::{Mac, Port};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::turns;
use crate::harness::{compile_c, pin_to};

/// How long the reflector takes at most to notice that it should stop.
const NAP: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 250_000_000,
};

/// Where the ceilings send every frame.
#[derive(Clone, Copy)]
pub struct Exit {
    pub ifindex: u32,
    pub destination_and_source: [Mac; 2],
}

/// Attaches a program of `peers.c` for as long as the returned value lives.
pub fn attach(name: &str, ingress: &Port, exit: Exit) -> Result<Ebpf> {
    // Debian keeps the `asm/` headers where only a native compiler looks.
    let flags = format!(
        "-O2 -g -c -target bpf -I/usr/include/{}-linux-gnu",
        std::env::consts::ARCH
    );
    let file = compile_c("clang", include_str!("peers.c"), &flags)?;
    let mut object = EbpfLoader::new()
        .override_global("egress", &exit.ifindex, true)
        .override_global("macs", exit.destination_and_source.as_flattened(), true)
        .load_file(&file)?;
    let program: &mut Xdp = object
        .program_mut(name)
        .context("no such peer")?
        .try_into()?;
    program.load()?;
    ingress
        .node()
        .run(|| Ok(program.attach_to_if_index(ingress.index(), XdpMode::Driver)?))?;
    Ok(object)
}

/// The AF_XDP ceiling: a thread on the workers' own sockets that only sets the MAC addresses.
pub struct Reflector {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Reflector {
    pub fn start(ingress: &Port, exit: Exit, cpu: usize) -> Result<Self> {
        let object = attach("to_socket", ingress, exit)?;
        let stop = Arc::<AtomicBool>::default();
        let (ifindex, told) = (ingress.index(), stop.clone());
        let work = move || {
            pin_to(cpu)?;
            turns::take_part(None)?;
            reflect(object, ifindex, exit, &told)
        };
        let thread = ingress.node().run(|| {
            Ok(thread::Builder::new()
                .name("reflector".into())
                .spawn(work)?)
        })?;
        Ok(Self {
            stop,
            thread: Some(thread),
        })
    }
}

impl Drop for Reflector {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        if let Some(Ok(Err(error))) = self.thread.take().map(JoinHandle::join) {
            eprintln!("the AF_XDP ceiling failed: {error:#}");
        }
    }
}

fn reflect(mut object: Ebpf, ingress: u32, exit: Exit, stop: &AtomicBool) -> Result<()> {
    let binding = |ifindex| Binding {
        ifindex,
        queue: 0,
        card_frames: 0,
        backlog: 2048,
        tx_frames: 2048,
    };
    let options = BindOptions {
        mode: Mode::Copy,
        multi_buffer: false,
    };
    let mut umem = Umem::new(2 * binding(ingress).frames() + BATCH)?;
    let mut pool = umem.pool();
    let mut inlet = Socket::bind(&mut pool, None, 0, binding(ingress), options)?;
    let mut outlet = Socket::bind(&mut pool, Some(&inlet), 1, binding(exit.ifindex), options)?;
    let mut sockets = XskMap::try_from(object.map_mut("sockets").context("no map of sockets")?)?;
    sockets.set(0, inlet.as_fd().as_raw_fd(), 0)?;

    let mut frames = ArrayVec::<_, BATCH>::new();
    while !stop.load(Ordering::Relaxed) {
        inlet.receive(&mut pool, &mut frames);
        if frames.is_empty() {
            poll(&mut [PollFd::new(&inlet, PollFlags::IN)], Some(&NAP)).ok();
        }
        for mut frame in frames.drain(..) {
            frame.write(0, exit.destination_and_source);
            if let Err(frame) = outlet.transmit(&pool, frame) {
                pool.recycle(frame);
            }
        }
        outlet.flush(&mut pool);
    }
    Ok(())
}
