// One GPU kernel that evaluates any elementwise formula, and sums or searches its values.
// formulas.py writes the programs. All values are held in float64, which is exact for indices too.

#include "lanes.h"

constexpr int MOST_AXES = 5, MOST_OPERANDS = 12, MOST_STEPS = 64, MOST_TEAM = 256;
enum Type { FLOAT64, FLOAT32, INT64, INT32, INT16, BOOL };
enum Reduction { NONE, SUM, MAX, MIN, ARGMAX };
enum Operation {
    CONSTANT, LOAD, TAKE, CAST, WHERE, ADD, SUBTRACT, MULTIPLY, DIVIDE, FLOOR_DIVIDE, REMAINDER,
    POWER, MAXIMUM, MINIMUM, LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, ABSOLUTE, SQRT, LOG, SIN, COS
};

// An array, with its strides in elements along the axes of the formula.
struct Operand {
    char* address;
    Index type, strides[MOST_AXES];
};

// The axes that are reduced come last, and have `length` elements together. `team` × `splits`
// threads share the work of each result. Operand 0 is the output, and if `place` is a step, that
// step's value says where to store, or is negative for nowhere.
struct Program {
    Index results, length, team, splits, reduction, axes, steps, place, shape[MOST_AXES];
    Operand operands[MOST_OPERANDS];
    // A step's bytes, from the lowest up, are its operation and its three arguments.
    Index code[MOST_STEPS];
    double constants[MOST_STEPS];
};

INLINE double read(const char* address, Index type, Index at) {
    switch (type) {
    case FLOAT64: return ((const double*)address)[at];
    case FLOAT32: return ((const float*)address)[at];
    case INT64: return ((const Index*)address)[at];
    case INT32: return ((const int*)address)[at];
    case INT16: return ((const short*)address)[at];
    default: return address[at] != 0;
    }
}

INLINE void write(char* address, Index type, Index at, double value) {
    switch (type) {
    case FLOAT64: ((double*)address)[at] = value; break;
    case FLOAT32: ((float*)address)[at] = value; break;
    case INT64: ((Index*)address)[at] = value; break;
    case INT32: ((int*)address)[at] = value; break;
    case INT16: ((short*)address)[at] = value; break;
    default: address[at] = value != 0;
    }
}

// As in NumPy, a NaN wins every search for the largest or the least.
INLINE bool beats(double a, double b) { return a > b || (a != a && b == b); }

INLINE double apply(int operation, double a, double b) {
    switch (operation) {
    case ADD: return a + b;
    case SUBTRACT: return a - b;
    case MULTIPLY: return a * b;
    case DIVIDE: return a / b;
    case FLOOR_DIVIDE: return floor(a / b);
    case REMAINDER: return a - b * floor(a / b);
    case POWER: return pow(a, b);
    case MAXIMUM: return beats(a, b) ? a : b;
    case MINIMUM: return beats(-a, -b) ? a : b;
    case LESS: return a < b;
    case LESS_EQUAL: return a <= b;
    case EQUAL: return a == b;
    case NOT_EQUAL: return a != b;
    case ABSOLUTE: return fabs(a);
    case SQRT: return sqrt(a);
    case LOG: return log(a);
    case SIN: return sin(a);
    default: return cos(a);
    }
}

// Joins the value of element `at` to what a reduction has found so far.
INLINE void join(Index reduction, double& found, Index& where, double value, Index at) {
    if (at < 0) return;
    const double sign = reduction == MIN ? -1 : 1;
    if (where < 0) found = value, where = at;
    else if (reduction == SUM) found += value;
    else if (beats(sign * value, sign * found) || (value == found && at < where)) found = value, where = at;
}

KERNEL formula(const Program program) {
    __shared__ double founds[MOST_TEAM];
    __shared__ Index wheres[MOST_TEAM];
    const Index sharers = program.team * program.splits, result = thread_number() / sharers;
    if (result >= program.results) return;
    Index along[MOST_AXES] = {}, where = -1;
    double values[MOST_STEPS], found = 0;
    auto offset = [&](int operand) {
        Index at = 0;
        UNROLL for (int axis = 0; axis < MOST_AXES; ++axis) at += along[axis] * program.operands[operand].strides[axis];
        return at;
    };
    for (Index element = thread_number() % sharers; element < program.length; element += sharers) {
        Index rest = result * program.length + element;
        UNROLL for (int axis = MOST_AXES - 1; axis > 0; --axis) {
            if (axis >= program.axes) continue;
            // A division takes several times as long in 64 bits as in 32.
            const Index size = program.shape[axis];
            const Index above = (rest | size) >> 32 ? rest / size : unsigned(rest) / unsigned(size);
            along[axis] = rest - above * size, rest = above;
        }
        along[0] = rest;
        for (int step = 0; step < program.steps; ++step) {
            const unsigned code = program.code[step];
            const int operation = code & 255, a = code >> 8 & 255, b = code >> 16 & 255, c = code >> 24;
            if (operation == CONSTANT) {
                values[step] = program.constants[step];
            } else if (operation == LOAD || operation == TAKE) {
                const Index at = offset(a) + (operation == TAKE ? Index(values[b]) : 0);
                values[step] = read(program.operands[a].address, program.operands[a].type, at);
            } else if (operation == CAST) {
                const double value = values[a];
                values[step] = b == FLOAT64 ? value : b == FLOAT32 ? double(float(value)) : b == BOOL ? double(value != 0) : trunc(value);
            } else {
                values[step] = operation == WHERE ? values[values[a] ? b : c] : apply(operation, values[a], values[b]);
            }
        }
        join(program.reduction, found, where, values[program.steps - 1], element);
    }
    if (program.team > 1) {
        founds[threadIdx.x] = found, wheres[threadIdx.x] = where;
        __syncthreads();
        if (threadIdx.x) return;
        for (int other = 1; other < program.team; ++other)
            join(program.reduction, found, where, founds[other], wheres[other]);
    }
    Index at = thread_number() / program.team;
    if (program.reduction == NONE) at = program.place < 0 ? offset(0) : Index(values[program.place]);
    if (at >= 0) write(program.operands[0].address, program.operands[0].type, at, program.reduction == ARGMAX ? where : found);
}
