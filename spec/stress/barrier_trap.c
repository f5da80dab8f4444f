/* Preloaded into Ruby, this stops a thread just before one of Holdfast's write barriers.
 * Waking a waiter through a descriptor counts as one, since it comes between an insert and its barrier. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <ruby.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static atomic_long countdown;
static atomic_bool stopped, forked;

static void stop_if_due(void *caller) {
    Dl_info found;
    if (countdown > 0 && dladdr(caller, &found) && strstr(found.dli_fname, "/holdfast.so") && --countdown == 0) {
        stopped = 1;
        /* Not for good: a Ruby whose fork stops every Ractor is waiting for this one. */
        for (int waited = 0; !forked && waited < 50; waited++) usleep(1000);
    }
}

void rb_gc_writebarrier(VALUE parent, VALUE child) {
    static void (*_Atomic real)(VALUE, VALUE);
    if (!real) real = dlsym(RTLD_NEXT, "rb_gc_writebarrier");
    stop_if_due(__builtin_return_address(0));
    real(parent, child);
}

ssize_t write(int descriptor, const void *bytes, size_t count) {
    stop_if_due(__builtin_return_address(0));
    return syscall(SYS_write, descriptor, bytes, count);
}

static VALUE stop_at_barrier(VALUE self, VALUE number) {
    stopped = forked = 0;
    countdown = NUM2LONG(number);
    return Qnil;
}

static VALUE is_stopped(VALUE self) { return stopped ? Qtrue : Qfalse; }

static void after_fork(void) {
    countdown = 0;
    forked = 1;
}

void Init_barrier_trap(void) {
    pthread_atfork(NULL, after_fork, after_fork);
    rb_ext_ractor_safe(true);
    rb_define_global_function("stop_at_barrier", stop_at_barrier, 1);
    rb_define_global_function("stopped_at_barrier?", is_stopped, 0);
}
