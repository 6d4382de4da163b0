# qshare allocator --config examples/allocator.yaml
fabric: testbed/fabric.yaml
api: 127.0.0.1:7470
agents: tcp://127.0.0.1:7471
interval: 4s
