/* Runs two headers' checks on a bare Cortex-M4F, and exits by semihosting: with 42 if both pass. */
#include "bearing.h"
#include "tracker.h"

void reset(void);

static void leave(unsigned long code) {
  unsigned long block[2];
  block[0] = 0x20026; /* The application has ended. */
  block[1] = code;
  __asm__ volatile("movs r0, #0x20\n mov r1, %0\n bkpt 0xab" : : "r"(block) : "r0", "r1", "memory");
}

static void fault(void) { leave(3); }

__attribute__((noinline)) static int failed(void) { return tracker_check() ? 1 : bearing_check() ? 2 : 0; }

__attribute__((section(".vectors"), used)) static const struct {
  unsigned long stack;
  void (*handlers[3])(void);
} vectors = {0x20010000, {reset, fault, fault}};

void reset(void) {
  int code;
  *(volatile unsigned long *)0xE000ED88 |= 0xFUL << 20; /* Switches the floating-point unit on. */
  __asm__ volatile("dsb\n isb");
  code = failed();
  leave(code ? (unsigned long)code : 42);
}
