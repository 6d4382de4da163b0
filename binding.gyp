{
  "variables": { "bpf%": 0 },
  "target_defaults": {
    "sources": ["native/system_error.cc", "native/poll.cc"],
    "include_dirs": ["<!(node -p \"require('node-addon-api').include_dir\")"],
    "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS"],
    "cflags_cc!": ["-fno-exceptions"],
    "cflags_cc": ["-fexceptions", "-Wall", "-Wextra", "-fvisibility=hidden"]
  },
  "targets": [
    {
      "target_name": "qshare",
      "sources": ["native/addon.cc", "native/socket.cc", "native/request.cc", "native/subscription.cc",
        "native/udp/udp.cc", "native/udp/stamped_socket.cc", "native/udp/load.cc"]
    }
  ],
  "conditions": [
    [
      "bpf==1",
      {
        "targets": [
          {
            "target_name": "qshare_bpf",
            "sources": ["native/bpf_addon.cc", "native/bpf_load.cc",
              "native/bpf_map.cc", "native/bpf_ring.cc", "native/bpf_tcx.cc", "native/socket.cc",
              "<!@(ls native/rates/*.cc kmod/core/rates/*.c)"],
            "cflags": ["-fvisibility=hidden", "-Wno-missing-field-initializers", "-Wno-sign-compare"],
            "libraries": ["-lbpf"]
          }
        ]
      }
    ]
  ]
}
