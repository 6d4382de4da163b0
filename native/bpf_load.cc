#include "bpf_load.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <memory>
#include <optional>
#include <string>

#include "system_error.h"

namespace qshare {
namespace {

constexpr uint32_t kMaxMaps = 64;

thread_local std::string words;

int Record(libbpf_print_level level, const char* format, va_list args) {
  char* line;
  if (level != LIBBPF_WARN || vasprintf(&line, format, args) < 0) return 0;
  words += line;
  free(line);
  return 0;
}

struct Descriptor {
  int fd;
  ~Descriptor() { close(fd); }
};

template <typename Info>
void ReadInfo(int fd, Info* info) {
  uint32_t size = sizeof *info;
  Check("bpf_obj_get_info_by_fd", bpf_obj_get_info_by_fd(fd, info, &size));
}

void AdoptMaps(bpf_object* object, uint32_t program_id) {
  Descriptor program{static_cast<int>(Check("bpf_prog_get_fd_by_id", bpf_prog_get_fd_by_id(program_id)))};
  uint32_t ids[kMaxMaps]{};
  bpf_prog_info info{};
  info.nr_map_ids = kMaxMaps;
  info.map_ids = reinterpret_cast<uintptr_t>(ids);
  ReadInfo(program.fd, &info);
  for (uint32_t id : ids) {
    if (!id) break;
    Descriptor running{static_cast<int>(Check("bpf_map_get_fd_by_id", bpf_map_get_fd_by_id(id)))};
    bpf_map_info found{};
    ReadInfo(running.fd, &found);
    bpf_map* map = bpf_object__find_map_by_name(object, found.name);
    if (!map) continue;
    if (found.type != bpf_map__type(map) || found.key_size != bpf_map__key_size(map) ||
        found.value_size != bpf_map__value_size(map)) {
      words += std::string("the running map ") + found.name + " has another layout\n";
      throw SystemError{"bpf_map__reuse_fd", EINVAL};
    }
    Check("bpf_map__reuse_fd", bpf_map__reuse_fd(map, running.fd));
  }
}

class Load : public Napi::AsyncWorker {
 public:
  Load(Napi::Env env, std::string path, uint32_t program_id)
      : Napi::AsyncWorker(env, "qshare:bpf"), deferred_(env), path_(std::move(path)), program_id_(program_id) {}

  Napi::Promise Promise() const { return deferred_.Promise(); }

 private:
  void Execute() override {
    words.clear();
    try {
      object_.reset(bpf_object__open_file(path_.c_str(), nullptr));
      if (!object_) throw SystemError{"bpf_object__open_file", errno};
      if (program_id_) AdoptMaps(object_.get(), program_id_);
      Check("bpf_object__load", bpf_object__load(object_.get()));
      BindMaps();
    } catch (const SystemError& error) {
      error_ = error;
      log_ = words;
    }
  }

  // Any one program then keeps every map alive, and leads the next process to all of them.
  void BindMaps() {
    bpf_program* program;
    bpf_map* map;
    bpf_object__for_each_program(program, object_.get()) {
      bpf_object__for_each_map(map, object_.get()) {
        Check("bpf_prog_bind_map", bpf_prog_bind_map(bpf_program__fd(program), bpf_map__fd(map), nullptr));
      }
    }
  }

  void OnOK() override {
    if (error_) {
      Napi::Error error = error_->ToJs(Env());
      error.Set("log", log_);
      return deferred_.Reject(error.Value());
    }
    auto programs = Napi::Object::New(Env()), maps = Napi::Object::New(Env()), result = Napi::Object::New(Env());
    bpf_program* program;
    bpf_map* map;
    bpf_object__for_each_program(program, object_.get()) {
      programs[bpf_program__name(program)] = fcntl(bpf_program__fd(program), F_DUPFD_CLOEXEC, 0);
    }
    bpf_object__for_each_map(map, object_.get()) {
      maps[bpf_map__name(map)] = fcntl(bpf_map__fd(map), F_DUPFD_CLOEXEC, 0);
    }
    result["programs"] = programs;
    result["maps"] = maps;
    deferred_.Resolve(result);
  }

  void OnError(const Napi::Error& error) override { deferred_.Reject(error.Value()); }

  Napi::Promise::Deferred deferred_;
  std::string path_, log_;
  uint32_t program_id_;
  std::unique_ptr<bpf_object, decltype(&bpf_object__close)> object_{nullptr, bpf_object__close};
  std::optional<SystemError> error_;
};

}  // namespace

Napi::Value StartLoad(const Napi::CallbackInfo& info) {
  if (!info[0].IsString() || !info[1].IsNumber()) throw Napi::TypeError::New(info.Env(), "load takes a path and an id");
  libbpf_set_print(Record);
  auto load = new Load(info.Env(), info[0].As<Napi::String>(), info[1].As<Napi::Number>());
  load->Queue();
  return load->Promise();
}

}  // namespace qshare
