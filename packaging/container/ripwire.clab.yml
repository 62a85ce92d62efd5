# h1 --- r1 --- r2 --- h2, in IPv4 and IPv6. The routers learn each other's LAN by RIP.
#
# Each link gets the usual MTU in place of containerlab's 9500, and the offloads with which a veth
# can take part in XDP. eth0 is containerlab's management port, and keeps the default routes.
name: ripwire

topology:
  defaults:
    kind: linux
    image: ripwire:latest
    image-pull-policy: never

  nodes:
    r1:
      binds:
        - r1.toml:/etc/ripwire/ripwire.toml:ro
      exec:
        - sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
        - ip link set eth1 mtu 1500
        - ethtool -K eth1 gro on tso off tx off txvlan off tx-vlan-stag-hw-insert off
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add fd00:1::1/64 dev eth1 nodad
        - ip link set eth2 mtu 1500
        - ethtool -K eth2 gro on tso off tx off txvlan off tx-vlan-stag-hw-insert off
        - ip address add 10.0.12.1/24 dev eth2
        - ip address add fd00:12::1/64 dev eth2 nodad

    r2:
      binds:
        - r2.toml:/etc/ripwire/ripwire.toml:ro
      exec:
        - sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
        - ip link set eth1 mtu 1500
        - ethtool -K eth1 gro on tso off tx off txvlan off tx-vlan-stag-hw-insert off
        - ip address add 10.0.2.1/24 dev eth1
        - ip address add fd00:2::1/64 dev eth1 nodad
        - ip link set eth2 mtu 1500
        - ethtool -K eth2 gro on tso off tx off txvlan off tx-vlan-stag-hw-insert off
        - ip address add 10.0.12.2/24 dev eth2
        - ip address add fd00:12::2/64 dev eth2 nodad

    h1:
      cmd: sleep infinity
      exec:
        - ip link set eth1 mtu 1500
        - ethtool -K eth1 gro on tso off tx off txvlan off tx-vlan-stag-hw-insert off
        - ip address add 10.0.1.2/24 dev eth1
        - ip address add fd00:1::2/64 dev eth1 nodad
        - ip route add 10.0.0.0/16 via 10.0.1.1
        - ip route add fd00::/16 via fd00:1::1

    h2:
      cmd: sleep infinity
      exec:
        - ip link set eth1 mtu 1500
        - ethtool -K eth1 gro on tso off tx off txvlan off tx-vlan-stag-hw-insert off
        - ip address add 10.0.2.2/24 dev eth1
        - ip address add fd00:2::2/64 dev eth1 nodad
        - ip route add 10.0.0.0/16 via 10.0.2.1
        - ip route add fd00::/16 via fd00:2::1

  links:
    - endpoints: ["h1:eth1", "r1:eth1"]
    - endpoints: ["r1:eth2", "r2:eth2"]
    - endpoints: ["r2:eth1", "h2:eth1"]
