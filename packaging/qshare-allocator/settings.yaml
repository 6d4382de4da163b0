# After a change: systemctl restart qshare-allocator. A reload reads the fabric and the TLS files again.
version: 1
fabric: fabric.yaml
stateDir: /var/lib/qshare/allocator
key: allocator.key
access: access.json
agents: tcp://*:7471
