tenants:
  - { name: web, vms: 6, guarantee: 50Mbit, survivability: 0.5 } # at most three VMs on a host
  - { name: db, vms: 2, guarantee: 200Mbit, hosts: { h1: 1, h6: 1 } } # placed by someone else
  - { name: batch, vms: 24, guarantee: 20Mbit }
