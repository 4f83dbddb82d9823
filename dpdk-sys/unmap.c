/*
 * Overrides the C library's munmap(), so that a program with memif ports can make DPDK's
 * interrupt thread wait for its lcores. switch/dpdk/src/device/memif.rs says why. In any other
 * program, and on any other thread, it is the plain system call.
 */

#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <rte_interrupts.h>

static void (*_Atomic before_unmap)(void);

void fs_call_before_unmap(void (*function)(void))
{
	before_unmap = function;
}

int munmap(void *start, size_t length)
{
	void (*function)(void) = before_unmap;

	if (function != NULL && rte_thread_is_intr())
		function();
	return syscall(SYS_munmap, start, length);
}
