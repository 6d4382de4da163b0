# Three senders and one receiver, with a core link between their racks.
#
#   h1 ─┐
#   h2 ─┼─ tor1 ══ tor2 ── h4
#   h3 ─┘
hosts:
  h1: { slots: 4 }
  h2: { slots: 4 }
  h3: { slots: 4 }
  h4: { slots: 4 }
switches:
  tor1: { driver: linux, queues: 2 } # one to lend, and the shared one
  tor2: { driver: linux, queues: 2 }
links:
  - { ends: ['h1:eth0', 'tor1:swp1'], speed: 100Mbit }
  - { ends: ['h2:eth0', 'tor1:swp2'], speed: 100Mbit }
  - { ends: ['h3:eth0', 'tor1:swp3'], speed: 100Mbit }
  - { ends: ['tor1:swp49', 'tor2:swp49'], speed: 100Mbit }
  - { ends: ['h4:eth0', 'tor2:swp1'], speed: 100Mbit }
