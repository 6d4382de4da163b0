#include "bpf_tcx.h"

#include <linux/bpf.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>

#include "system_error.h"

namespace qshare {
namespace {

// Debian 12's headers and libbpf are older than tcx.
constexpr uint32_t kTcxIngress = 46;
constexpr uint32_t kTcxEgress = 47;
constexpr uint32_t kBefore = 1U << 3;
constexpr uint32_t kMostPrograms = 64;

struct Attributes {
  bpf_attr attr;
  Attributes() { memset(&attr, 0, sizeof attr); }
  long Call(int command) { return syscall(__NR_bpf, command, &attr, sizeof attr); }
};

// The program with an id, for as long as this lasts.
struct Program {
  int fd;
  explicit Program(uint32_t id) {
    Attributes request;
    request.attr.prog_id = id;
    fd = request.Call(BPF_PROG_GET_FD_BY_ID);
  }
  ~Program() {
    if (fd >= 0) close(fd);
  }
};

uint32_t NumberAt(const Napi::CallbackInfo& info, size_t index) {
  if (!info[index].IsNumber()) throw Napi::TypeError::New(info.Env(), "tcx takes numbers");
  return info[index].As<Napi::Number>().Uint32Value();
}

uint32_t SideOf(const Napi::CallbackInfo& info) { return info[1].ToBoolean() ? kTcxEgress : kTcxIngress; }

// (ifindex, isEgress) gives [{ programId, name }], in the order in which they run.
Napi::Value List(const Napi::CallbackInfo& info) {
  uint32_t ids[kMostPrograms];
  Attributes query;
  query.attr.query.target_fd = NumberAt(info, 0);
  query.attr.query.attach_type = SideOf(info);
  query.attr.query.prog_ids = reinterpret_cast<uintptr_t>(ids);
  query.attr.query.prog_cnt = kMostPrograms;
  Check("BPF_PROG_QUERY", query.Call(BPF_PROG_QUERY));
  auto result = Napi::Array::New(info.Env());
  for (uint32_t i = 0; i < query.attr.query.prog_cnt; i++) {
    Program program(ids[i]);
    if (program.fd < 0 && errno == ENOENT) continue;
    bpf_prog_info found{};
    Attributes request;
    request.attr.info.bpf_fd = Check("BPF_PROG_GET_FD_BY_ID", program.fd);
    request.attr.info.info_len = sizeof found;
    request.attr.info.info = reinterpret_cast<uintptr_t>(&found);
    Check("BPF_OBJ_GET_INFO_BY_FD", request.Call(BPF_OBJ_GET_INFO_BY_FD));
    auto entry = Napi::Object::New(info.Env());
    entry["programId"] = ids[i];
    entry["name"] = std::string(found.name);
    result[result.Length()] = entry;
  }
  return result;
}

// (ifindex, isEgress, fd, replacedId). With an id of 0 it goes first. It has no link, and so outlasts this process.
Napi::Value Attach(const Napi::CallbackInfo& info) {
  uint32_t replaced_id = NumberAt(info, 3);
  Program replaced(replaced_id);
  Attributes request;
  request.attr.target_fd = NumberAt(info, 0);
  request.attr.attach_type = SideOf(info);
  request.attr.attach_bpf_fd = NumberAt(info, 2);
  request.attr.attach_flags = replaced_id ? BPF_F_REPLACE : kBefore;
  if (replaced_id) request.attr.replace_bpf_fd = Check("BPF_PROG_GET_FD_BY_ID", replaced.fd);
  // The kernel says this of a program that is there already.
  if (request.Call(BPF_PROG_ATTACH) < 0 && errno != EEXIST) throw SystemError{"BPF_PROG_ATTACH", errno};
  return info.Env().Undefined();
}

// (ifindex, isEgress, programId)
Napi::Value Detach(const Napi::CallbackInfo& info) {
  Program program(NumberAt(info, 2));
  Attributes request;
  request.attr.attach_bpf_fd = Check("BPF_PROG_GET_FD_BY_ID", program.fd);
  request.attr.target_fd = NumberAt(info, 0);
  request.attr.attach_type = SideOf(info);
  Check("BPF_PROG_DETACH", request.Call(BPF_PROG_DETACH));
  return info.Env().Undefined();
}

template <Napi::Value (*call)(const Napi::CallbackInfo&)>
Napi::Value Guarded(const Napi::CallbackInfo& info) {
  try {
    return call(info);
  } catch (const SystemError& error) {
    throw error.ToJs(info.Env());
  }
}

}  // namespace

Napi::Object DefineTcx(Napi::Env env) {
  auto tcx = Napi::Object::New(env);
  tcx["list"] = Napi::Function::New(env, Guarded<List>);
  tcx["attach"] = Napi::Function::New(env, Guarded<Attach>);
  tcx["detach"] = Napi::Function::New(env, Guarded<Detach>);
  return tcx;
}

}  // namespace qshare
