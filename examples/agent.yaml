# qshare agent --config examples/agent.yaml
host: h1
allocator: tcp://127.0.0.1:7471
