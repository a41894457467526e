/* Runs a controller on QEMU's mps2-an386, and prints its wrong controls, its deepest stack, and the most instructions
 * of a step and of an update.
 *
 * With -icount shift=6 an instruction takes 64 ns, and SysTick counts at 25 MHz: 1.6 ticks to the instruction.
 */
#include "controller.h"

#define REGISTER(address) (*(volatile unsigned long *)(address))
#define TICKS REGISTER(0xe000e018) /* which counts down */
enum { STACK_TOP = 0x20100000, PAINTED = 16384, PAINT = 0x5a5aa5a5 };

static const real states[] = { /* each with its measurements behind it */
#include "states.h"
};

static void host(int request, const void *argument)
{
    register int r0 __asm__("r0") = request;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(unsigned long number)
{
    char text[12] = "           ";
    int at = 10;
    do text[at--] = (char)('0' + number % 10);
    while (number /= 10);
    host(4, text);
}

static unsigned long longer(unsigned long most, unsigned long before)
{
    const unsigned long ticks = (before - TICKS) & 0xffffff;
    return ticks > most ? ticks : most;
}

__attribute__((noinline)) static void measure(void)
{
    volatile unsigned long *top, *deepest;
    unsigned long step = 0, update = 0, before;
    const real *p = PARAMETERS;
    real u[] = TTGC_FIRST_CONTROL;
    ttgc_state state;
    ttgc_start(&state);
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (deepest = top - PAINTED; deepest < top; deepest++)
        *deepest = PAINT;
    for (const real *x = states; x < states + sizeof states / sizeof *states; x += TTGC_STATES + TTGC_MEASUREMENTS) {
        before = TICKS;
        ttgc_step(x, p, u);
        step = longer(step, before);
        before = TICKS;
        ttgc_update(&state, x + TTGC_STATES, p, 0, u);
        update = longer(update, before);
    }
    for (deepest = top - PAINTED; *deepest == PAINT; deepest++)
        ;
    print((unsigned long)ttgc_self_test());
    print(4 * (unsigned long)(top - deepest));
    print(step * 10 / 16);
    print(update * 10 / 16);
}

void reset(void)
{
    REGISTER(0xe000ed88) |= 0xful << 20; /* switch the floating-point unit on */
    REGISTER(0xe000e014) = 0xffffff;
    REGISTER(0xe000e010) = 5;
    measure();
    host(0x18, (const void *)0x20026);
}

__attribute__((section(".vectors"))) void (*const vectors[])(void) = {(void (*)(void))STACK_TOP, reset};
