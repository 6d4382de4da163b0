# After a change: systemctl reload qshare-neutron
version: 1
clouds: clouds.yaml
# api: https://allocator.example:7470 # if the allocator is on another machine
# tokenFile: neutron.token # and what "qshare keys token neutron --role admin" printed there
