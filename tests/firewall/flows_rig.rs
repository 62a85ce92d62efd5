//! A stateful gateway, and connections through it.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::{Context, ensure};
use lab::{Family, Firewall, Node, PATIENCE, Result, Ripwire, wait_for, wait_until};
use serde_json::Value;

use super::rig::{ACCELERATE, line_config, settled};
use crate::support::{Line, start};

/// Alice is masqueraded. The router's port 8080 leads to her port 8000, from the inside too.
pub const RULES: &str = "table inet t {
    set banned { type inet_service; }
    chain first { }
    chain pass {
        type filter hook forward priority 0; policy drop;
        ct state invalid drop
        ct state established jump first
        ct state established th dport @banned drop
        ct state established,related accept
        iifname west accept
        ct status dnat accept
    }
    chain in {
        type nat hook prerouting priority dstnat;
        meta l4proto { tcp, udp } th dport 8080 dnat ip to 10.0.1.2:8000
        meta l4proto { tcp, udp } th dport 8080 dnat ip6 to [ALICE]:8000
    }
    chain out {
        type nat hook postrouting priority srcnat;
        iifname west masquerade random
    }
}";

pub fn rules() -> String {
    RULES.replace("ALICE", &Line::alice(Family::V6).to_string())
}

pub struct Gateway {
    pub ripwire: Ripwire,
    pub net: Line,
}

impl Gateway {
    pub fn start(engine: &str) -> Result<Self> {
        let net = Line::new()?;
        Firewall::nft(&net.router, &rules())?;
        Self::on(net, engine)
    }

    pub fn on(net: Line, engine: &str) -> Result<Self> {
        let ripwire = start(&net.router, &line_config(engine, ACCELERATE))?;
        settled(&ripwire)?;
        Ok(Self { net, ripwire })
    }

    /// Repeats `traffic` until Linux forwards none of a run of it.
    pub fn accelerate(&self, mut traffic: impl FnMut() -> Result<()>) -> Result<()> {
        wait_until("the connection takes the fast path", || {
            let before = self.net.router.forwarded_by_linux()?;
            (0..10).try_for_each(|_| traffic())?;
            Ok(self.net.router.forwarded_by_linux()? == before)
        })
        .with_context(|| self.ripwire.text("show flows").unwrap_or_default())
    }

    pub fn switch_fast_path(&self, state: &str) -> Result<()> {
        (["west", "east"].iter()).try_for_each(|port| {
            self.ripwire
                .text(&format!("fastpath {state} {port}"))
                .map(drop)
        })
    }

    pub fn table(&self) -> Result<Value> {
        Ok(self.ripwire.json("show status")?["kernel"]["flows"].take())
    }

    /// Repeats `traffic` until `show flows` has a cause that holds `words`.
    pub fn wait_for_cause(
        &self,
        words: &str,
        mut traffic: impl FnMut() -> Result<()>,
    ) -> Result<Value> {
        wait_for(&format!("a flow is refused with {words:?}"), || {
            (0..10).try_for_each(|_| traffic())?;
            let list = self.ripwire.json("show flows")?;
            let mut flows = list["flows"].as_array().into_iter().flatten();
            Ok(flows
                .find(|it| it["cause"].as_str().is_some_and(|it| it.contains(words)))
                .cloned())
        })
        .with_context(|| self.ripwire.text("show flows").unwrap_or_default())
    }

    pub fn conntrack(&self, arguments: &str) -> Result<String> {
        let output = self
            .net
            .router
            .command("conntrack")
            .args(arguments.split(' '))
            .output()?;
        ensure!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8(output.stdout)?)
    }

    /// Conntrack's line for the connection from this address, and its timeout.
    pub fn tracked(&self, protocol: &str, client: SocketAddr) -> Result<Option<(String, u32)>> {
        let (address, port) = (client.ip(), client.port());
        let line = self.conntrack(&format!("-L -p {protocol} -s {address} --sport {port}"))?;
        let timeout = line.split_whitespace().nth(2).map(str::parse).transpose()?;
        Ok(timeout.map(|timeout| (line, timeout)))
    }

    pub fn set_timeout(&self, name: &str, seconds: u32) -> Result<()> {
        (self.net.router).sysctl(
            &format!("netfilter/nf_conntrack_{name}"),
            &seconds.to_string(),
        )
    }

    pub fn outbound<C: Conversation>(&self, family: Family) -> Result<C> {
        outbound(&self.net, family)
    }

    pub fn inbound<C: Conversation>(&self, family: Family) -> Result<C> {
        let (public, private) = ((family.address(2, 1), 8080), (Line::alice(family), 8000));
        C::open(
            &self.net.bob,
            &self.net.alice,
            private.into(),
            Some(public.into()),
        )
    }
}

pub fn outbound<C: Conversation>(net: &Line, family: Family) -> Result<C> {
    C::open(&net.alice, &net.bob, (Line::bob(family), 0).into(), None)
}

pub trait Conversation: Sized {
    const PROTOCOL: u8;

    /// The client calls the server's own address, or else its `public` one.
    fn open(
        client: &Node,
        server: &Node,
        own: SocketAddr,
        public: Option<SocketAddr>,
    ) -> Result<Self>;
    /// A question and its answer.
    fn exchange(&self) -> Result<()>;
    /// The client's address and its peer's, and the same of the server.
    fn ends(&self) -> Result<[[SocketAddr; 2]; 2]>;

    fn client(&self) -> Result<SocketAddr> {
        Ok(self.ends()?[0][0])
    }
}

pub struct Udp {
    pub client: UdpSocket,
    pub server: UdpSocket,
}

impl Udp {
    /// Whether a datagram gets from the client to the server, whatever its source has become.
    pub fn gets_through(&self) -> Result<bool> {
        self.client.send(b"?")?;
        self.server
            .set_read_timeout(Some(Duration::from_millis(100)))?;
        let arrived = self.server.recv(&mut [0]).is_ok();
        self.server.set_read_timeout(Some(PATIENCE))?;
        Ok(arrived)
    }
}

impl Conversation for Udp {
    const PROTOCOL: u8 = 17;

    fn open(
        client: &Node,
        server: &Node,
        own: SocketAddr,
        public: Option<SocketAddr>,
    ) -> Result<Self> {
        let any: IpAddr = if own.is_ipv4() {
            [0u8; 4].into()
        } else {
            [0u8; 16].into()
        };
        let client = client.run(|| Ok(UdpSocket::bind((any, 0))?))?;
        let server = server.run(|| Ok(UdpSocket::bind(own)?))?;
        client.set_read_timeout(Some(PATIENCE))?;
        server.set_read_timeout(Some(PATIENCE))?;
        client.connect(public.unwrap_or(server.local_addr()?))?;
        client.send(b"?")?;
        server.connect(server.recv_from(&mut [0])?.1)?;
        Ok(Self { client, server })
    }

    fn exchange(&self) -> Result<()> {
        for (from, to) in [(&self.server, &self.client), (&self.client, &self.server)] {
            from.send(b"?")?;
            to.recv(&mut [0]).context("a datagram was lost")?;
        }
        Ok(())
    }

    fn ends(&self) -> Result<[[SocketAddr; 2]; 2]> {
        let ends = |it: &UdpSocket| Result::<_>::Ok([it.local_addr()?, it.peer_addr()?]);
        Ok([ends(&self.client)?, ends(&self.server)?])
    }
}

pub struct Tcp {
    pub client: TcpStream,
    pub server: TcpStream,
}

impl Conversation for Tcp {
    const PROTOCOL: u8 = 6;

    fn open(
        client: &Node,
        server: &Node,
        own: SocketAddr,
        public: Option<SocketAddr>,
    ) -> Result<Self> {
        let listener = server.run(|| Ok(TcpListener::bind(own)?))?;
        let target = public.unwrap_or(listener.local_addr()?);
        let client = client.run(|| Ok(TcpStream::connect_timeout(&target, PATIENCE)?))?;
        let (server, _) = listener.accept()?;
        for stream in [&client, &server] {
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.set_write_timeout(Some(PATIENCE))?;
            stream.set_nodelay(true)?;
        }
        Ok(Self { client, server })
    }

    fn exchange(&self) -> Result<()> {
        for (mut from, mut to) in [(&self.client, &self.server), (&self.server, &self.client)] {
            from.write_all(b"?")?;
            to.read_exact(&mut [0])
                .context("the connection has stalled")?;
        }
        Ok(())
    }

    fn ends(&self) -> Result<[[SocketAddr; 2]; 2]> {
        let ends = |it: &TcpStream| Result::<_>::Ok([it.local_addr()?, it.peer_addr()?]);
        Ok([ends(&self.client)?, ends(&self.server)?])
    }
}
