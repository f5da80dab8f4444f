/* The counted memory of holdfast.h, function for function, as the Ruby module NAME. An address is an Integer. */

#include <holdfast.h>

#define METHOD(name, ...) static VALUE name(VALUE self, ##__VA_ARGS__)
#define DEFINE(name, arity) rb_define_singleton_method(module, #name, name, arity)
#define POINTER(number) ((void *)NUM2SIZET(number))
#define ADDRESS(pointer) SIZET2NUM((size_t)(pointer))

/* In another file, to show that an extension has one table and one heap. */
size_t limit_elsewhere(void);

static size_t destroyed;

static void count_destruction(void *object) { destroyed++; }

static holdfast_destructor destructor(VALUE counts) { return RTEST(counts) ? count_destruction : NULL; }

METHOD(allocate, VALUE bytes, VALUE counts) { return ADDRESS(holdfast_allocate(NUM2SIZET(bytes), destructor(counts))); }
METHOD(allocate_array, VALUE n, VALUE size, VALUE counts) {
    return ADDRESS(holdfast_allocate_array(NUM2SIZET(n), NUM2SIZET(size), destructor(counts)));
}
METHOD(retain, VALUE object) { return holdfast_retain(POINTER(object)), object; }
METHOD(release, VALUE object) { return holdfast_release(POINTER(object)), Qnil; }
METHOD(rc, VALUE object) { return SIZET2NUM(holdfast_rc(POINTER(object))); }
METHOD(deallocate, VALUE object) { return holdfast_deallocate(POINTER(object)), Qnil; }
METHOD(set_limit, VALUE limit) { return holdfast_set_cascade_limit(NUM2SIZET(limit)), Qnil; }
METHOD(limit) { return SIZET2NUM(limit_elsewhere()); }
METHOD(cleanup) { return holdfast_cleanup(), Qnil; }
METHOD(shut_down) { return holdfast_shutdown(), Qnil; }
METHOD(destructions) { return SIZET2NUM(destroyed); }
METHOD(store, VALUE object, VALUE index, VALUE word) {
    return ((void **)POINTER(object))[NUM2SIZET(index)] = POINTER(word), object;
}

void Init_NAME(void) {
    holdfast_load();
    VALUE module = rb_define_module("NAME");
    DEFINE(allocate, 2), DEFINE(allocate_array, 3), DEFINE(retain, 1), DEFINE(release, 1), DEFINE(rc, 1);
    DEFINE(deallocate, 1), DEFINE(set_limit, 1), DEFINE(limit, 0), DEFINE(cleanup, 0), DEFINE(shut_down, 0);
    DEFINE(destructions, 0), DEFINE(store, 3);
}
