# Two hosts that also run storage, and a firewall that leads to the Internet.
#
#   h1 ─┐
#   h2 ─┴─ tor1 ── fw1 ── the outside
hosts:
  h1: { slots: 4 }
  h2: { slots: 4 }
gateways:
  fw1: { agent: false }
switches:
  tor1: { driver: linux }
services:
  storage: { preset: iscsi, guarantee: 30Mbit }
links:
  - { ends: ['h1:eth0', 'tor1:swp1'], speed: 100Mbit }
  - { ends: ['h2:eth0', 'tor1:swp2'], speed: 100Mbit }
  - { ends: ['fw1:eth0', 'tor1:swp48'], speed: 100Mbit }
