# Each is owed 30% of the core link.
tenants:
  - { name: A, vms: 2, guarantee: 30Mbit, hosts: { h1: 1, h4: 1 } }
  - { name: B, vms: 2, guarantee: 30Mbit, hosts: { h2: 1, h4: 1 } }
  - { name: C, vms: 2, guarantee: 30Mbit, hosts: { h3: 1, h4: 1 } }
