// Reads the numbers of a text, several times faster than Python. `_convert` in parsing.py defines
// the meaning, and takes over whenever this meets anything but plain numbers.

#include <cstdint>
#include <cstdlib>

namespace {

constexpr double POWERS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                             1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

bool is_space(char c) { return c == ' ' || c == '\n' || c == '\t'; }
bool is_digit(char c) { return static_cast<unsigned char>(c - '0') < 10; }

// Appends the digits at `p` to `value`, and returns how many there were.
int64_t read_digits(const char*& p, uint64_t& value) {
    const char* first = p;
    for (; is_digit(*p); p++) value = 10 * value + (*p - '0');
    return p - first;
}

// Steps over a sign, and returns whether it was a minus.
bool read_sign(const char*& p) {
    const bool negative = *p == '-';
    p += negative || *p == '+';
    return negative;
}

} // namespace

// Writes up to `most` numbers of `text`, which ends with a zero byte, and returns their count.
// Returns -1 if a word is no number, or is too long or too large to be read here.
extern "C" int64_t read_numbers(const char* text, double* out, int64_t most) {
    int64_t count = 0;
    for (const char* p = text;; count++) {
        while (is_space(*p)) p++;
        if (!*p || count == most) return count;
        const bool negative = read_sign(p);
        const char* start = p;
        uint64_t mantissa = 0, stated = 0;
        int64_t digits = read_digits(p, mantissa), exponent = 0;
        if (*p == '.') {
            exponent = -read_digits(++p, mantissa);
            digits -= exponent;
        }
        const int64_t length = p - start;
        if (!digits || length > 40) return -1;
        if ((*p | 32) == 'e' || (*p | 32) == 'd') {
            const bool below = read_sign(++p);
            const int64_t places = read_digits(p, stated);
            if (!places || places > 3 || (!below && stated > 250)) return -1;
            exponent += below ? -int64_t(stated) : int64_t(stated);
        }
        if (*p && !is_space(*p)) return -1;
        double value;
        if (digits <= 19 && mantissa < (uint64_t(1) << 53) && std::abs(exponent) <= 22) {
            // Both numbers are exact, so the result is correctly rounded.
            value = exponent < 0 ? mantissa / POWERS[-exponent] : mantissa * POWERS[exponent];
        } else {
            // The copy has no decimal point, whose form would depend on the locale.
            char plain[48], *end = plain;
            for (const char* c = start; c < start + length; c++)
                if (*c != '.') *end++ = *c;
            *end++ = 'e';
            *end++ = exponent < 0 ? '-' : '+';
            for (int64_t unit = 1000; unit; unit /= 10)
                *end++ = '0' + std::abs(exponent) / unit % 10;
            *end = 0;
            value = std::strtod(plain, nullptr);
        }
        out[count] = negative ? -value : value;
    }
}
