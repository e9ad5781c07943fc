/* Lines of decimal numbers, checked and converted in one pass. Library parsers that are as quick
   stop at the first odd character and drop the rest of the line, so that 2.5D+02 becomes 2.5. */
#include <float.h>

#include "common.h"

enum { MOST_DIGITS = 19, MOST_POWER = 27 }; /* what 64 bits hold exactly */

static inline int is_digit(char c) { return (unsigned char)(c - '0') < 10; }
static inline int is_blank(char c) { return c == ' ' || c == '\t' || c == '\r'; }

/* `end` is the end of the text, whose last character is no digit. */
static inline const char *digits(const char *p, const char *end, uint64_t *value) {
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
  const uint64_t ones = 0x0101010101010101u;
  for (uint64_t eight; end - p >= 8; p += 8) {
    memcpy(&eight, p, 8);
    eight ^= '0' * ones;
    if ((eight | (eight + 6 * ones)) & 0xF0 * ones) break;
    eight = (10 * eight + (eight >> 8)) & 0x00FF00FF00FF00FFu;
    eight = (100 * eight + (eight >> 16)) & 0x0000FFFF0000FFFFu;
    *value = *value * 100000000 + (uint32_t)(10000 * eight + (eight >> 32));
  }
#endif
  for (; is_digit(*p); p++) *value = 10 * *value + (*p - '0');
  return p;
}

static int by_strtod(const char *from, const char *to, double *out) {
  char copy[128], *stop;
  if (to - from >= (int64_t)sizeof copy) return 0;
  for (int i = 0; i < to - from; i++) copy[i] = (from[i] | 32) == 'd' ? 'e' : from[i];
  copy[to - from] = 0;
  *out = strtod(copy, &stop);
  return !*stop && isfinite(*out);
}

/* Returns the end of the number, or NULL. The result is correctly rounded. */
static const char *real_number(const char *p, const char *end, const long double *tens, double *out) {
  const char *begin = p;
  const int negative = *p == '-';
  uint64_t mantissa = 0, exponent = 0;
  p += negative | (*p == '+');
  const char *whole = p;
  p = digits(p, end, &mantissa);
  int64_t count = p - whole, power = 0, zeros = 0;
  if (*p == '.') {
    const char *fraction = ++p;
    p = digits(p, end, &mantissa);
    count += p - fraction, power = fraction - p;
  }
  if (!count) return NULL;
  if ((*p | 32) == 'e' || (*p | 32) == 'd') {
    const int down = *++p == '-';
    const char *first = p += down | (*p == '+');
    p = digits(p, end, &exponent);
    if (p == first || p - first > 9) return NULL;
    power += down ? -(int64_t)exponent : (int64_t)exponent;
  }
  for (; count - zeros > MOST_DIGITS && (*whole == '0' || *whole == '.'); whole++) zeros += *whole == '0';
  if (LDBL_MANT_DIG >= 64 && count - zeros <= MOST_DIGITS && llabs(power) <= MOST_POWER) {
    /* One rounding in long double. A second is harmless unless it meets a tie. */
    const long double value = power < 0 ? mantissa / tens[-power] : mantissa * tens[power];
    const double below = value * (1 - 0x1p-62L), above = value * (1 + 0x1p-62L);
    *out = copysign(below, 0.5 - negative);
    if (below == above) return p;
  }
  return by_strtod(begin, p, out) ? p : NULL;
}

/* Each line that isn't blank must hold `indices` (0 or 2) whole numbers from 1 to their `limits`,
   then `reals` finite numbers. The text ends in a line feed. Indices are stored less one. Returns
   the number of lines, or -1 at anything else. */
int64_t parse_lines(const char *p, int64_t length, int64_t indices, int64_t reals,
                    const int64_t *limits, int64_t *rows, int64_t *columns, double *values) {
  long double tens[MOST_POWER + 1] = {1};
  for (int i = 1; i <= MOST_POWER; i++) tens[i] = 10 * tens[i - 1];
  int64_t lines = 0;
  for (const char *end = p + length; p < end; p++) {
    while (is_blank(*p)) p++;
    if (*p == '\n') continue;
    for (int field = 0; field < indices + reals; field++) {
      const char *begin = p;
      if (field < indices) {
        uint64_t index = 0;
        p = digits(p, end, &index);
        if (p - begin > 18 || index < 1 || index > (uint64_t)limits[field]) return -1;
        (field ? columns : rows)[lines] = index - 1;
      } else if (!(p = real_number(p, end, tens, values++))) {
        return -1;
      }
      if (!is_blank(*p) && *p != '\n') return -1;
      while (is_blank(*p)) p++;
    }
    if (*p != '\n') return -1;
    lines++;
  }
  return lines;
}
