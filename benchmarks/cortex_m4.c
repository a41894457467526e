/* Runs a controller on QEMU's mps2-an386, and prints its wrong controls, its most instructions and its deepest stack.
 *
 * With -icount shift=6 an instruction takes 64 ns, and SysTick counts at 25 MHz: 1.6 ticks to the instruction.
 */
#include "controller.h"

#define REGISTER(address) (*(volatile unsigned long *)(address))
enum { STACK_TOP = 0x20100000, PAINTED = 16384, PAINT = 0x5a5aa5a5 };

static const real states[] = {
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

__attribute__((noinline)) static void measure(void)
{
    volatile unsigned long *top, *deepest;
    unsigned long most = 0;
    real u[TTGC_CONTROLS];
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (deepest = top - PAINTED; deepest < top; deepest++)
        *deepest = PAINT;
    for (const real *x = states; x < states + sizeof states / sizeof *states; x += TTGC_STATES) {
        const unsigned long before = REGISTER(0xe000e018);
        CALL;
        const unsigned long ticks = (before - REGISTER(0xe000e018)) & 0xffffff;
        most = ticks > most ? ticks : most;
    }
    for (deepest = top - PAINTED; *deepest == PAINT; deepest++)
        ;
    print((unsigned long)ttgc_self_test());
    print(most * 10 / 16);
    print(4 * (unsigned long)(top - deepest));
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
