{
  "targets": [
    {
      "target_name": "qshare",
      "sources": ["native/addon.cc", "native/socket.cc", "native/request.cc", "native/subscription.cc"],
      "include_dirs": ["<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS"],
      "cflags_cc!": ["-fno-exceptions"],
      "cflags_cc": ["-fexceptions", "-Wall", "-Wextra"]
    }
  ]
}
