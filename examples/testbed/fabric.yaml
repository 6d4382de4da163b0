# Two racks of five servers, joined by one core link: the testbed of the QShare paper.
hosts:
  h1: { slots: 10 }
  h2: { slots: 10 }
  h3: { slots: 10 }
  h4: { slots: 10 }
  h5: { slots: 10 }
  h6: { slots: 10 }
  h7: { slots: 10 }
  h8: { slots: 10 }
  h9: { slots: 10 }
  h10: { slots: 10 }
switches:
  tor1: { driver: linux, queues: 7 }
  tor2: { driver: linux, queues: 7 }
links:
  - { ends: ['h1:eth0', 'tor1:swp1'], speed: 1Gbit }
  - { ends: ['h2:eth0', 'tor1:swp2'], speed: 1Gbit }
  - { ends: ['h3:eth0', 'tor1:swp3'], speed: 1Gbit }
  - { ends: ['h4:eth0', 'tor1:swp4'], speed: 1Gbit }
  - { ends: ['h5:eth0', 'tor1:swp5'], speed: 1Gbit }
  - { ends: ['h6:eth0', 'tor2:swp1'], speed: 1Gbit }
  - { ends: ['h7:eth0', 'tor2:swp2'], speed: 1Gbit }
  - { ends: ['h8:eth0', 'tor2:swp3'], speed: 1Gbit }
  - { ends: ['h9:eth0', 'tor2:swp4'], speed: 1Gbit }
  - { ends: ['h10:eth0', 'tor2:swp5'], speed: 1Gbit }
  - { ends: ['tor1:swp49', 'tor2:swp49'], speed: 1Gbit }
