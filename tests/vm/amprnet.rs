//! AMPRNet's shape: a mesh of IPIP tunnels, whose routes one server hands out by RIPv2.

use std::net::{Ipv4Addr, UdpSocket};

use lab::{Node, Result, Switch, wait_until, wait_until_reaches};

use crate::rip::star::config;
use crate::support::{new_lab, start};

/// The server's address inside the mesh, which is in none of a gateway's subnets.
const SERVER: &str = "198.18.0.1";
const PASSWORD: &str = "not-much-secret";

/// A host of the outer network 10.0.1.0/24, with an address in the mesh.
fn gateway(switch: &Switch, node: Node, host: u8, inside: &str) -> Result<Node> {
    switch.plug(host, (&node, "eth0"))?;
    node.exec(&format!("ip address add {inside} dev tunl0"))?;
    node.exec("ip link set tunl0 up")?;
    Ok(node)
}

/// An update with a password, and for each subnet 198.18.N.0/24 the gateway 10.0.1.N.
fn update(password: &str, subnets: &[u8], metric: u8) -> Vec<u8> {
    let mut packet = [&[2, 2, 0, 0, 0xff, 0xff, 0, 2], password.as_bytes()].concat();
    packet.resize(24, 0);
    for &n in subnets {
        let [address, mask, next_hop] = [[198, 18, n, 0], [255, 255, 255, 0], [10, 0, 1, n]];
        packet.extend([[0, 2, 0, 4], address, mask, next_hop, [0, 0, 0, metric]].as_flattened());
    }
    packet
}

#[test]
#[ignore = "needs cargo xtask vm"]
fn routes_from_a_server_lead_through_the_tunnel_to_far_gateways() -> Result<()> {
    super::insist_on_the_vm()?;
    let lab = new_lab()?;
    let router = lab.router("router")?;
    router.exec("modprobe -a ipip bridge")?;
    let switch = Switch::new(&lab, 1)?;
    let router = gateway(&switch, router, 2, "198.18.2.1/24")?;
    let far = gateway(&switch, lab.host("far")?, 3, "198.18.3.1/24")?;
    far.exec("ip route add 198.18.2.0/24 via 10.0.1.2 dev tunl0 onlink")?;
    let server = lab.host("server")?;
    switch.plug(1, (&server, "eth0"))?;
    server.exec("ip link add name mesh up type ipip local 10.0.1.1 remote 10.0.1.2 ttl 64")?;
    server.exec(&format!("ip address add {SERVER}/32 dev mesh"))?;
    server.exec("ip route add 224.0.0.9/32 dev mesh")?;
    let socket = server.run(|| Ok(UdpSocket::bind((SERVER, 520))?))?;
    let send = |packet: Vec<u8>| socket.send_to(&packet, (Ipv4Addr::new(224, 0, 0, 9), 520));

    let tunnel = format!(
        "send = 'none'\nripng = false\nneighbors = ['{SERVER}']\nonlink = true\n\
         keys = [{{ algorithm = 'password', secret = '{PASSWORD}' }}]"
    );
    let _ripwire = start(&router, &config("redistribute = []", [("tunl0", tunnel)]))?;
    let routes = || router.exec("ip route show proto rip");
    wait_until("the routes are installed", || {
        send(update("a-wrong-one", &[9], 1))?;
        send(update(PASSWORD, &[2, 3], 1))?;
        Ok(!routes()?.is_empty())
    })?;
    assert_eq!(
        routes()?.trim(),
        "198.18.3.0/24 via 10.0.1.3 dev tunl0 metric 120 onlink"
    );
    wait_until_reaches(&router, &far, "198.18.3.1".parse()?)?;

    send(update(PASSWORD, &[3], 16))?;
    router.wait_for_no_route("198.18.3.0/24")
}
