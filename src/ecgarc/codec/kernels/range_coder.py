"""The adaptive binary range coder under SPIHT. `decide` writes a decision or reads it."""

import cython
from cython import cfunc, double, exceptval, inline, nogil, p_double, p_int, p_uchar
from cython import int as i32
from cython import longlong as i64
from cython import ulonglong as u64

# A probability settles to moving by 1/SLOWEST of its error.
SLOWEST = cython.declare(cython.const[i32], 250)
RATES = cython.declare(i32[256])
for count in range(1, 256):
    RATES[count] = 32768 // count

Coder = cython.struct(
    encoding=i64,
    plain=i64,  # decisions are raw bits, as in the published method
    stopped=i64,
    data=p_uchar,
    size=i64,
    position=i64,
    low=u64,  # in the decoder, the offset of the code within the range
    range=u64,
    slack=u64,  # how much the bytes that the decoder lacks could add to `low`
    zeros=p_int,  # for each context, the probability of a zero in 16 bits, then its count
    plane=i64,
    step=i64,
    threshold=i64,
    error=double,
    enough=double,
    errors=p_double,
)
CoderRef = cython.typedef(cython.pointer[Coder])


@cfunc
@inline
@nogil
@exceptval(check=False)
def put_byte(coder: CoderRef) -> cython.void:
    if coder.low >> 32:
        at = coder.position - 1
        while coder.data[at] == 255:
            coder.data[at] = 0
            at -= 1
        coder.data[at] += 1
    coder.data[coder.position] = (coder.low >> 24) & 255
    coder.errors[coder.position] = coder.error
    coder.position += 1
    coder.low = (coder.low & 0xFFFFFF) << 8
    coder.stopped |= coder.position >= coder.size or coder.error <= coder.enough


@cfunc
@inline
@nogil
@exceptval(check=False)
def take_byte(coder: CoderRef) -> cython.void:
    if coder.position < coder.size:
        coder.low = (coder.low << 8) | coder.data[coder.position]
        coder.position += 1
    else:
        coder.low <<= 8
        coder.slack = (coder.slack << 8) | 255


@cfunc
@inline
@nogil
@exceptval(check=False)
def decide_plainly(coder: CoderRef, bit: cython.bint) -> cython.bint:
    if coder.position >= 8 * coder.size:
        coder.stopped = True
        return False
    at = coder.position
    coder.position += 1
    if coder.encoding:
        coder.data[at >> 3] |= bit << (7 - (at & 7))
    return (coder.data[at >> 3] >> (7 - (at & 7))) & 1


@cfunc
@inline
@nogil
@exceptval(check=False)
def settle(coder: CoderRef, model: p_int) -> cython.void:
    model[1] += model[1] < SLOWEST
    while coder.range < 1 << 24:
        coder.range <<= 8
        if coder.encoding:
            put_byte(coder)
        else:
            take_byte(coder)


@cfunc
@inline
@nogil
@exceptval(check=False)
def decide(coder: CoderRef, context: i64, bit: cython.bint) -> cython.bint:
    """Code one decision. Once the coder has stopped, every decision is false and costs nothing."""
    if coder.stopped:
        return False
    if coder.plain:
        return decide_plainly(coder, bit)
    model = coder.zeros + 2 * context
    bound: u64 = (coder.range >> 16) * model[0]
    if bit if coder.encoding else coder.low >= bound:
        coder.low += bound if coder.encoding else -bound
        coder.range -= bound
        model[0] += ((256 - model[0]) * RATES[model[1]]) >> 15
        settle(coder, model)
        return True
    if not coder.encoding and coder.low + coder.slack >= bound:
        coder.stopped = True
        return False
    coder.range = bound
    model[0] += ((65280 - model[0]) * RATES[model[1]]) >> 15
    settle(coder, model)
    return False
