//! The XDP programs that ripwire is measured against.

use anyhow::{Context, Result};
use aya::maps::DevMapHash;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use lab::circuit::{Circuit, Gateway};

use crate::harness::compile_c;

/// Attaches a program of `peers.c` to the west port for as long as the returned value lives.
pub fn attach(name: &str, circuit: &Circuit) -> Result<Ebpf> {
    // Debian keeps the `asm/` headers where only a native compiler looks.
    let flags = format!(
        "-O2 -g -c -target bpf -I/usr/include/{}-linux-gnu",
        std::env::consts::ARCH
    );
    let file = compile_c("clang", include_str!("peers.c"), &flags)?;
    let macs = [Gateway::FIRST.mac(), circuit.east.mac()?];
    let mut object = EbpfLoader::new()
        .btf(None)
        .override_global("egress", &circuit.east.index(), true)
        .override_global("macs", macs.as_flattened(), true)
        .load_file(&file)?;
    let mut ports = DevMapHash::try_from(object.map_mut("ports").context("no map of ports")?)?;
    let east = circuit.east.index();
    (circuit.router()).run(|| Ok(ports.insert(east, east, None, 0)?))?;
    let program: &mut Xdp = object
        .program_mut(name)
        .context("no such peer")?
        .try_into()?;
    program.load()?;
    let west = circuit.west.index();
    (circuit.router()).run(|| Ok(program.attach_to_if_index(west, XdpMode::Driver)?))?;
    Ok(object)
}
