# After a change: systemctl reload qshare-switch-agent
version: 1
key: switch-agent.key
# switch: tor1 # its name in the fabric, if that is not the host name
# allocator: tcp://allocator.example:7471
# allocatorKey: what "qshare keys show /etc/qshare/allocator.key" prints there
