/* holdfast.h, function for function, as the Ruby module NAME. An address is an Integer. */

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

METHOD(open_queue, VALUE queue) { return ADDRESS(holdfast_queue_open(queue)); }
METHOD(push_packed, VALUE queue, VALUE bytes) {
    return INT2FIX(holdfast_queue_push(POINTER(queue), RSTRING_PTR(bytes), RSTRING_LEN(bytes), 0));
}
METHOD(push_text, VALUE queue, VALUE text) {
    return INT2FIX(holdfast_queue_push_text(POINTER(queue), RSTRING_PTR(text), RSTRING_LEN(text), 0));
}
METHOD(push_binary, VALUE queue, VALUE bytes) {
    return INT2FIX(holdfast_queue_push_binary(POINTER(queue), RSTRING_PTR(bytes), RSTRING_LEN(bytes), 0));
}
METHOD(check, VALUE bytes) {
    const char *flaw = holdfast_parcel_check(RSTRING_PTR(bytes), RSTRING_LEN(bytes));
    return flaw ? rb_str_new_cstr(flaw) : Qnil;
}
METHOD(pop, VALUE queue, VALUE timeout) {
    holdfast_parcel *parcel;
    holdfast_status status = holdfast_queue_pop(POINTER(queue), &parcel, NUM2DBL(timeout));
    return rb_assoc_new(INT2FIX(status), parcel ? holdfast_parcel_into_value(parcel) : Qnil);
}
METHOD(packed, VALUE value) {
    const char *bytes;
    size_t length;
    holdfast_parcel *parcel = holdfast_parcel_from_value(value);
    VALUE result = holdfast_parcel_read(parcel, &bytes, &length) ? Qnil : rb_str_new(bytes, length);
    holdfast_parcel_free(parcel);
    return result;
}

void Init_NAME(void) {
    holdfast_load();
    VALUE module = rb_define_module("NAME");
    DEFINE(allocate, 2), DEFINE(allocate_array, 3), DEFINE(retain, 1), DEFINE(release, 1), DEFINE(rc, 1);
    DEFINE(deallocate, 1), DEFINE(set_limit, 1), DEFINE(limit, 0), DEFINE(cleanup, 0), DEFINE(shut_down, 0);
    DEFINE(destructions, 0), DEFINE(store, 3), DEFINE(open_queue, 1), DEFINE(push_packed, 2), DEFINE(push_text, 2);
    DEFINE(push_binary, 2), DEFINE(check, 1), DEFINE(pop, 2), DEFINE(packed, 1);
}
