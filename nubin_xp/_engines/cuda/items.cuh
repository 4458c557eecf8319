// Loads, stores and converts items of any dtype, which are held as their bits. A type that is known
// when compiling costs nothing here.

typedef long long i64;
typedef unsigned long long u64;

#define DEVICE __device__ __forceinline__

// In the order of STORED_TYPES in _arrays/dtypes.py.
enum Type { BOOL, I8, U8, I16, U16, F16, BF16, I32, U32, F32, I64, U64, F64 };

DEVICE constexpr int size_of(int type) {
  return type <= U8 ? 1 : type <= BF16 ? 2 : type <= F32 ? 4 : 8;
}

DEVICE constexpr bool is_float(int type) {
  return type == F16 || type == BF16 || type == F32 || type == F64;
}

template <class To, class From>
DEVICE To bit_cast(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

template <class Real>
DEVICE bool is_finite(Real number) {
  return number - number == 0;
}

// Computes a * b + c. This form keeps subnormal floats, which CuPy's options would flush.
DEVICE float multiply_add(float a, float b, float c) { return __fmaf_ieee_rn(a, b, c); }
DEVICE double multiply_add(double a, double b, double c) { return a * b + c; }

DEVICE float from_half(unsigned bits) {
  const unsigned magnitude = bits & 0x7fff;
  const unsigned rebiased = (magnitude << 13) + (magnitude >= 0x7c00 ? 224 << 23 : 112 << 23);
  const unsigned subnormal = bit_cast<unsigned>(float(magnitude) * (1.0f / (1 << 24)));
  return bit_cast<float>((magnitude < 0x400 ? subnormal : rebiased) | (bits & 0x8000) << 16);
}

template <class To>
DEVICE To decode(u64 bits, int type) {
  switch (type) {
    case BOOL:
      return To(bits != 0);
    case I8:
      return To((signed char)bits);
    case I16:
      return To(short(bits));
    case F16:
      return To(from_half(unsigned(bits)));
    case BF16:
      return To(bit_cast<float>(unsigned(bits) << 16));
    case I32:
      return To(int(bits));
    case F32:
      return To(bit_cast<float>(unsigned(bits)));
    case I64:
      return To(i64(bits));
    case U64:
      return To(bits);
    case F64:
      return To(bit_cast<double>(bits));
    default:
      return To(unsigned(bits));
  }
}

// Decodes an item for arithmetic in `Real`. For a float, the item is a float of 2 or 4 bytes.
template <class Real>
DEVICE Real decode_real(u64 bits, int type) {
  if constexpr (sizeof(Real) == 8) return decode<Real>(bits, type);
  return type == F32   ? decode<Real>(bits, F32)
         : type == F16 ? decode<Real>(bits, F16)
                       : decode<Real>(bits, BF16);
}

// Returns the bits of the nearest float of a type.
DEVICE u64 encode(double number, int type) {
  if (type == F64) return bit_cast<u64>(number);
  if (type == F32) return bit_cast<unsigned>(float(number));
  const int digits = type == F16 ? 10 : 7, bias = type == F16 ? 15 : 127;
  const unsigned infinity = (2 * bias + 1) << digits;
  const unsigned sign = unsigned(bit_cast<u64>(number) >> 63) << 15;
  const int exponent = int(bit_cast<u64>(number) >> 52 & 0x7ff) - 1023;
  if (exponent > bias) return number != number ? 0x7fff : sign | infinity;
  const int kept = exponent < 1 - bias ? 1 - bias : exponent;
  const double steps = rint(fabs(number) * bit_cast<double>(u64(1023 + digits - kept) << 52));
  return sign | (((kept + bias - 1) << digits) + unsigned(steps));
}

DEVICE u64 encode(float number, int type) {
  return type == F32 ? bit_cast<unsigned>(number) : encode(double(number), type);
}

DEVICE u64 load_item(const char* from, int type) {
  return size_of(type) == 1   ? *(const unsigned char*)from
         : size_of(type) == 2 ? *(const unsigned short*)from
         : size_of(type) == 4 ? *(const unsigned*)from
                              : *(const u64*)from;
}

DEVICE void store_item(char* to, int type, u64 bits) {
  if (size_of(type) == 1) *(unsigned char*)to = (unsigned char)bits;
  if (size_of(type) == 2) *(unsigned short*)to = (unsigned short)bits;
  if (size_of(type) == 4) *(unsigned*)to = unsigned(bits);
  if (size_of(type) == 8) *(u64*)to = bits;
}

template <int kWords>
struct alignas(kWords < 4 ? 4 * kWords : 16) Words {
  unsigned words[kWords];
};

// Reads N neighbours by aligned loads of 16 bytes, which leave the tables in the cache. If they
// fill less, the rest is `held` for the calls that follow.
template <int kSize, int N>
DEVICE void load_run(const char* from, uint4& held, u64* bits) {
  constexpr int kWords = kSize * N / 4;
  unsigned words[kWords < 4 ? 4 : kWords];
#pragma unroll
  for (int i = 0; i < kWords; i += 4) {
    if (kWords >= 4 || u64(from) % 16 == 0) held = __ldcs((const uint4*)from + i / 4);
    words[i] = held.x, words[i + 1] = held.y, words[i + 2] = held.z, words[i + 3] = held.w;
  }
  held.x = words[kWords % 4], held.y = words[kWords % 4 + 1], held.z = held.w;
#pragma unroll
  for (int j = 0; j < N; ++j) {
    if constexpr (kSize == 8)
      bits[j] = words[2 * j] | u64(words[2 * j + 1]) << 32;
    else
      bits[j] = words[j * kSize / 4] >> 8 * (j * kSize % 4) & ~0u >> (32 - 8 * kSize);
  }
}

template <int kSize, int N>
DEVICE void store_run(char* to, const u64* bits) {
  Words<kSize * N / 4> run = {};
#pragma unroll
  for (int j = 0; j < N; ++j) {
    if constexpr (kSize == 8) {
      run.words[2 * j] = unsigned(bits[j]), run.words[2 * j + 1] = unsigned(bits[j] >> 32);
    } else {
      const unsigned item = unsigned(bits[j]) & ~0u >> (32 - 8 * kSize);
      run.words[j * kSize / 4] |= item << 8 * (j * kSize % 4);
    }
  }
  *(Words<kSize * N / 4>*)to = run;
}
