tenants:
  - { name: web, vms: 1, guarantee: 1Mbit, outside: 30Mbit, hosts: { h1: 1 } } # it serves the Internet
  - { name: noisy, vms: 2, guarantee: 5Mbit, hosts: { h1: 1, h2: 1 } }
