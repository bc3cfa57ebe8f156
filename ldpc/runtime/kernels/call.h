// What a kernel sees of a call from XLA: checked arrays, options and threads.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <string_view>

namespace kernels {

struct Complex64 {
  float re, im;
};

enum class Type { kBool, kInt8, kUint8, kInt16, kInt32, kUint32, kFloat32, kComplex64 };

constexpr Type type_of(const bool*) { return Type::kBool; }
constexpr Type type_of(const int8_t*) { return Type::kInt8; }
constexpr Type type_of(const uint8_t*) { return Type::kUint8; }
constexpr Type type_of(const int16_t*) { return Type::kInt16; }
constexpr Type type_of(const int32_t*) { return Type::kInt32; }
constexpr Type type_of(const uint32_t*) { return Type::kUint32; }
constexpr Type type_of(const float*) { return Type::kFloat32; }
constexpr Type type_of(const Complex64*) { return Type::kComplex64; }

// A row-major array that XLA owns.
template <typename T>
struct Array {
  T* data;
  const int64_t* shape;
};

// An expected shape, in which kAny matches every size.
using Shape = std::initializer_list<int64_t>;
constexpr int64_t kAny = -1;

// Ends the call with an error, which Python raises, unless `condition` holds.
void require(bool condition, const char* message);

// The task numbers 0, 1, ..., each of which goes to exactly one thread.
class Tasks {
 public:
  explicit Tasks(int64_t count) : count_(count) {}

  bool take(int64_t& task) {
    task = next_.fetch_add(1, std::memory_order_relaxed);
    return task < count_;
  }

 private:
  const int64_t count_;
  std::atomic<int64_t> next_{0};
};

using Worker = std::function<void(Tasks&)>;

class Call {
 public:
  // An array can only be had by stating its type and shape; a mismatch ends the call.
  template <typename T>
  Array<const T> argument(int index, Shape shape) const {
    const Array<void> found = array(false, index, type_of(static_cast<T*>(nullptr)), shape);
    return {static_cast<const T*>(found.data), found.shape};
  }

  template <typename T>
  Array<T> result(int index, Shape shape) const {
    const Array<void> found = array(true, index, type_of(static_cast<T*>(nullptr)), shape);
    return {static_cast<T*>(found.data), found.shape};
  }

  virtual double option(std::string_view name) const = 0;

  // Runs `worker` on this thread and on idle ones of XLA's pool, and returns when all `count`
  // tasks are done. A worker takes tasks until none is left. Waking a thread takes some tens of
  // microseconds, so a task should last at least about that long.
  virtual void parallel(int64_t count, const Worker& worker) const = 0;

 protected:
  ~Call() = default;
  virtual Array<void> array(bool result, int index, Type type, Shape shape) const = 0;
};

using Kernel = void (*)(const Call&);
bool add_kernel(std::string_view name, Kernel kernel);

// Begins the definition of the kernel that Python reaches as `call_kernel("name", ...)`.
#define KERNEL(name)                                                                       \
  static void name##_kernel(const ::kernels::Call& call);                                  \
  [[maybe_unused]] static bool name##_added = ::kernels::add_kernel(#name, name##_kernel); \
  static void name##_kernel(const ::kernels::Call& call)

}  // namespace kernels
