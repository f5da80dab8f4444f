/* Lets the specs call holdfast.h's guard and queue functions, as a C extension would. */

#include <holdfast.h>
#include <pthread.h>
#include <ruby/thread.h>

static holdfast_queue *handle_of(VALUE handle) { return (holdfast_queue *)NUM2SIZET(handle); }
static holdfast_parcel *parcel_of(VALUE parcel) { return (holdfast_parcel *)NUM2SIZET(parcel); }
static VALUE address(const void *pointer) { return SIZET2NUM((size_t)pointer); }

static VALUE load(VALUE self) {
    holdfast_load();
    return self;
}

/* Stands in for an older gem, whose table ends after its first two fields. */
static VALUE publish_old_table(VALUE self, VALUE version) {
    static uint32_t table[2] = {0, sizeof table};
    table[0] = NUM2UINT(version);
    return rb_ivar_set(rb_path2class("Holdfast"), rb_intern("holdfast_table"), address(table));
}

static VALUE table_sizes(VALUE self) {
    return rb_assoc_new(UINT2NUM(holdfast_loaded_table->size), SIZET2NUM(sizeof(holdfast_table)));
}

static VALUE open_queue(VALUE self, VALUE queue) { return address(holdfast_queue_open(queue)); }

static VALUE close_queue(VALUE self, VALUE handle) {
    holdfast_queue_close(handle_of(handle));
    return Qnil;
}

static VALUE release(VALUE self, VALUE handle) {
    holdfast_queue_release(handle_of(handle));
    return Qnil;
}

/* nil stands for a NULL that claims to have a byte. */
static VALUE push(VALUE self, VALUE handle, VALUE kind, VALUE bytes, VALUE timeout) {
    ID name = SYM2ID(kind);
    holdfast_status (*function)(holdfast_queue *, const void *, size_t, double) =
        name == rb_intern("binary") ? holdfast_queue_push_binary : holdfast_queue_push;
    const char *start = NIL_P(bytes) ? NULL : RSTRING_PTR(bytes);
    size_t length = NIL_P(bytes) ? 1 : RSTRING_LEN(bytes);
    if (name == rb_intern("text")) {
        return INT2NUM(holdfast_queue_push_text(handle_of(handle), start, length, NUM2DBL(timeout)));
    }
    return INT2NUM(function(handle_of(handle), start, length, NUM2DBL(timeout)));
}

static VALUE push_parcel(VALUE self, VALUE handle, VALUE parcel) {
    return INT2NUM(holdfast_queue_push_parcel(handle_of(handle), parcel_of(parcel), 0));
}

static VALUE pop(VALUE self, VALUE handle, VALUE timeout) {
    holdfast_parcel *parcel;
    holdfast_status status = holdfast_queue_pop(handle_of(handle), &parcel, NUM2DBL(timeout));
    return rb_assoc_new(INT2NUM(status), address(parcel));
}

static VALUE check(VALUE self, VALUE bytes) {
    const char *flaw = holdfast_parcel_check(RSTRING_PTR(bytes), RSTRING_LEN(bytes));
    return flaw ? rb_str_new_cstr(flaw) : Qnil;
}

static VALUE read_parcel(VALUE self, VALUE parcel, VALUE as_string) {
    const char *bytes;
    size_t length;
    const char *reason =
        (RTEST(as_string) ? holdfast_parcel_read_string : holdfast_parcel_read)(parcel_of(parcel), &bytes, &length);
    if (reason) rb_raise(rb_eArgError, "%s", reason);
    return rb_str_new(bytes, length);
}

static VALUE from_value(VALUE self, VALUE value) { return address(holdfast_parcel_from_value(value)); }
static VALUE into_value(VALUE self, VALUE parcel) { return holdfast_parcel_into_value(parcel_of(parcel)); }

static VALUE free_parcel(VALUE self, VALUE parcel) {
    holdfast_parcel_free(parcel_of(parcel));
    return Qnil;
}

static void *forward(void *data) {
    holdfast_queue **ends = data;
    holdfast_parcel *parcel;
    while (holdfast_queue_pop(ends[0], &parcel, HOLDFAST_FOREVER) == HOLDFAST_OK) {
        if (holdfast_queue_push_parcel(ends[1], parcel, HOLDFAST_FOREVER) != HOLDFAST_OK) holdfast_parcel_free(parcel);
    }
    holdfast_queue_close(ends[1]);
    return NULL;
}

/* A Ruby thread without the GVL moves all items from one queue to the other, and then closes that. */
static VALUE forward_all(VALUE self, VALUE from, VALUE to) {
    holdfast_queue *ends[] = {handle_of(from), handle_of(to)};
    rb_thread_call_without_gvl(forward, ends, NULL, NULL);
    return Qnil;
}

/* A consumer keeps the two numbers equal, except while it is inside the guard. */
struct pair {
    holdfast_guard *guard;
    volatile long first, second;
    _Atomic int stop;
};

static void *step(void *data) {
    struct pair *pair = data;
    pair->first++;
    for (volatile int pause = 0; pause < 100; pause++) continue;
    pair->second++;
    return NULL;
}

static void *keep_stepping(void *data) {
    struct pair *pair = data;
    while (!pair->stop) holdfast_guard_as_consumer(pair->guard, step, pair);
    return NULL;
}

static void *if_torn(void *data) {
    struct pair *pair = data;
    return pair->first == pair->second ? NULL : data;
}

/* How often a marker saw half of a step, while another thread took so many. */
static VALUE torn_steps(VALUE self, VALUE steps) {
    struct pair pair = {holdfast_guard_new(), 0, 0, 0};
    pthread_t thread;
    long torn = 0;
    if (pthread_create(&thread, NULL, keep_stepping, &pair)) rb_raise(rb_eThreadError, "no thread");
    while (pair.second < NUM2LONG(steps)) torn += holdfast_guard_as_gc(pair.guard, if_torn, &pair) == &pair;
    pair.stop = 1;
    pthread_join(thread, NULL);
    holdfast_guard_free(pair.guard);
    holdfast_guard_free(NULL);
    return LONG2NUM(torn);
}

static holdfast_future *future_of(VALUE handle) { return (holdfast_future *)NUM2SIZET(handle); }

/* nil asks for a new one. */
static VALUE open_future(VALUE self, VALUE future) {
    return address(NIL_P(future) ? holdfast_future_new() : holdfast_future_open(future));
}

/* Returns its Ruby object. */
static VALUE release_future(VALUE self, VALUE handle) {
    VALUE future = holdfast_future_to_value(future_of(handle));
    holdfast_future_release(future_of(handle));
    return future;
}

static VALUE fulfill(VALUE self, VALUE handle, VALUE bytes) {
    return INT2NUM(holdfast_future_fulfill(future_of(handle), RSTRING_PTR(bytes), RSTRING_LEN(bytes)));
}

static VALUE reject(VALUE self, VALUE handle, VALUE message) {
    return INT2NUM(holdfast_future_reject(future_of(handle), RSTRING_PTR(message), RSTRING_LEN(message)));
}

static VALUE cancel(VALUE self, VALUE handle) { return INT2NUM(holdfast_future_cancel(future_of(handle))); }

static VALUE wait_for_future(VALUE self, VALUE handle, VALUE timeout) {
    holdfast_parcel *parcel;
    holdfast_status status = holdfast_future_wait(future_of(handle), &parcel, NUM2DBL(timeout));
    return rb_assoc_new(INT2NUM(status), address(parcel));
}

void Init_c_probe(void) {
    VALUE probe = rb_define_module("CProbe");
    rb_define_module_function(probe, "load", load, 0);
    rb_define_module_function(probe, "publish_old_table", publish_old_table, 1);
    rb_define_module_function(probe, "table_sizes", table_sizes, 0);
    rb_define_module_function(probe, "open", open_queue, 1);
    rb_define_module_function(probe, "close", close_queue, 1);
    rb_define_module_function(probe, "release", release, 1);
    rb_define_module_function(probe, "push", push, 4);
    rb_define_module_function(probe, "push_parcel", push_parcel, 2);
    rb_define_module_function(probe, "pop", pop, 2);
    rb_define_module_function(probe, "check", check, 1);
    rb_define_module_function(probe, "read", read_parcel, 2);
    rb_define_module_function(probe, "from_value", from_value, 1);
    rb_define_module_function(probe, "into_value", into_value, 1);
    rb_define_module_function(probe, "free", free_parcel, 1);
    rb_define_module_function(probe, "open_future", open_future, 1);
    rb_define_module_function(probe, "release_future", release_future, 1);
    rb_define_module_function(probe, "fulfill", fulfill, 2);
    rb_define_module_function(probe, "reject", reject, 2);
    rb_define_module_function(probe, "cancel", cancel, 1);
    rb_define_module_function(probe, "wait", wait_for_future, 2);
    rb_define_module_function(probe, "forward_all", forward_all, 2);
    rb_define_module_function(probe, "torn_steps", torn_steps, 1);
}
