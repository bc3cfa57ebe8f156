// The one XLA handler of a library: finds the kernel that a call names, and runs it.
#include <algorithm>
#include <map>
#include <memory>
#include <stdexcept>
#include <string>

#include "ldpc/runtime/kernels/call.h"
#include "ldpc/runtime/kernels/team.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace kernels {
namespace {

std::map<std::string_view, Kernel>& known_kernels() {
  static std::map<std::string_view, Kernel> known;
  return known;
}

template <typename T>
T checked(ffi::ErrorOr<T> found) {
  if (!found.has_value()) throw std::invalid_argument(found.error().message());
  return *found;
}

ffi::DataType xla_type(Type type) {
  switch (type) {
    case Type::kBool: return ffi::PRED;
    case Type::kInt8: return ffi::S8;
    case Type::kUint8: return ffi::U8;
    case Type::kInt16: return ffi::S16;
    case Type::kInt32: return ffi::S32;
    case Type::kUint32: return ffi::U32;
    case Type::kFloat32: return ffi::F32;
    case Type::kComplex64: return ffi::C64;
  }
  return ffi::DataType::INVALID;
}

template <typename Sizes>
std::string describe(const Sizes& sizes) {
  std::string text;
  for (int64_t size : sizes) {
    text += (text.empty() ? "" : ", ") + (size == kAny ? "any" : std::to_string(size));
  }
  return "[" + text + "]";
}

class XlaCall final : public Call {
 public:
  XlaCall(ffi::ThreadPool& pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
          ffi::Dictionary options)
      : pool_(pool), arguments_(arguments), results_(results), options_(options) {}

  double option(std::string_view name) const override {
    return checked(options_.get<double>(name));
  }

  void parallel(int64_t count, const Worker& worker) const override {
    if (count <= 0) return;
    // Devices that run side by side share the cores, so with one for each there are no helpers.
    const int64_t share = pool_.num_threads() / std::max(option("devices"), 1.0);
    const auto team = std::make_shared<Team>(count, worker);
    for (int64_t thread = 1; thread < std::min(share, count); ++thread) {
      pool_.Schedule([team] { team->join(); });
    }
    team->join();
    team->finish();
  }

 private:
  Array<void> array(bool result, int index, Type type, Shape shape) const override {
    const ffi::AnyBuffer buffer = result ? *checked(results_.get<ffi::AnyBuffer>(index))
                                         : checked(arguments_.get<ffi::AnyBuffer>(index));
    const auto found = buffer.dimensions();
    const auto fail = [&](const std::string& fault) {
      throw std::invalid_argument((result ? "result " : "argument ") + std::to_string(index) +
                                  fault);
    };
    const auto fits = [](int64_t want, int64_t size) { return want == kAny || want == size; };
    if (buffer.element_type() != xla_type(type)) fail(" has the wrong dtype");
    if (!std::equal(shape.begin(), shape.end(), found.begin(), found.end(), fits)) {
      fail(" has shape " + describe(found) + ", not " + describe(shape));
    }
    return {buffer.untyped_data(), found.begin()};
  }

  ffi::ThreadPool& pool_;
  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  ffi::Dictionary options_;
};

ffi::Error run(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
               ffi::Dictionary options) {
  std::string_view name;
  try {
    name = checked(options.get<std::string_view>("kernel"));
    const auto found = known_kernels().find(name);
    require(found != known_kernels().end(), "not built; run `python -m ldpc.runtime.kernels.build`");
    found->second(XlaCall(pool, arguments, results, options));
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument("kernel " + std::string(name) + ": " + error.what());
  }
  return ffi::Error::Success();
}

}  // namespace

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

bool add_kernel(std::string_view name, Kernel kernel) {
  return known_kernels().emplace(name, kernel).second;
}

}  // namespace kernels

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    handler, kernels::run,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs());

// The libraries that this processor can run, fastest first. The flags match those in build.py.
extern "C" const char* supported_instruction_sets() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
    return wide ? "avx512 avx2 baseline" : "avx2 baseline";
  }
#endif
  return "baseline";
}

#pragma GCC visibility pop
