/*
 * Holdfast for C extensions.
 *
 * In extconf.rb:   require "holdfast"; find_header("holdfast.h", Holdfast.include_dir)
 * In Init_:        holdfast_load();
 *
 * There is nothing to link: every function here calls through a table that the gem publishes. The
 * table only ever grows, so an extension works with the version it was built for and all later ones.
 * A function may be called from any thread, with or without the GVL, unless it says otherwise.
 */
#ifndef HOLDFAST_H
#define HOLDFAST_H

#include <ruby.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The version of the table that this header describes. */
#define HOLDFAST_TABLE_VERSION 2

typedef struct holdfast_guard holdfast_guard;
typedef struct holdfast_queue holdfast_queue;
typedef struct holdfast_future holdfast_future;
typedef struct holdfast_waiter holdfast_waiter;
typedef struct holdfast_parcel holdfast_parcel;
typedef struct holdfast_heap holdfast_heap;
typedef void (*holdfast_destructor)(void *);

/* How a call ended. */
typedef int holdfast_status;
enum {
    HOLDFAST_OK = 0,
    HOLDFAST_TIMEOUT = 1,    /* no room, no item or no outcome in time */
    HOLDFAST_CLOSED = 2,     /* for a pop: closed and drained */
    HOLDFAST_BAD_PARCEL = 3, /* holdfast_parcel_check says why */
    HOLDFAST_HAS_GVL = 4,    /* it would have had to wait, on a thread that has the GVL */
    HOLDFAST_TOO_LATE = 5,   /* the future was resolved already */
    HOLDFAST_REJECTED = 6,   /* the future has an error */
    HOLDFAST_CANCELLED = 7,  /* the future was cancelled */
    HOLDFAST_NO_PRIORITY = 8 /* the queue has no priorities, or this one is NaN */
};

/* A timeout is in seconds. Zero or less doesn't wait. */
#define HOLDFAST_FOREVER HUGE_VAL

/* Use the functions below, not the entries. New entries go at the end. */
typedef struct holdfast_table {
    uint32_t version;
    uint32_t size;

    holdfast_guard *(*guard_new)(void);
    void (*guard_free)(holdfast_guard *);
    void *(*guard_as_consumer)(holdfast_guard *, void *(*)(void *), void *);
    void *(*guard_as_gc)(holdfast_guard *, void *(*)(void *), void *);

    holdfast_queue *(*queue_open)(VALUE);
    void (*queue_release)(holdfast_queue *);
    void (*queue_close)(holdfast_queue *);
    holdfast_status (*queue_push)(holdfast_queue *, const void *, size_t, double);
    holdfast_status (*queue_push_string)(holdfast_queue *, const void *, size_t, int, double);
    holdfast_status (*queue_push_parcel)(holdfast_queue *, holdfast_parcel *, double);
    holdfast_status (*queue_pop)(holdfast_queue *, holdfast_parcel **, double);
    const char *(*parcel_check)(const void *, size_t);
    const char *(*parcel_read)(const holdfast_parcel *, const char **, size_t *);
    const char *(*parcel_read_string)(const holdfast_parcel *, const char **, size_t *);
    holdfast_parcel *(*parcel_from_value)(VALUE);
    VALUE (*parcel_into_value)(holdfast_parcel *);
    void (*parcel_free)(holdfast_parcel *);

    holdfast_heap *(*heap_new)(void);
    void *(*heap_allocate)(holdfast_heap *, size_t, size_t, holdfast_destructor);
    void (*heap_set_cascade_limit)(holdfast_heap *, size_t);
    size_t (*heap_get_cascade_limit)(holdfast_heap *);
    void (*heap_cleanup)(holdfast_heap *);
    void (*heap_shutdown)(holdfast_heap *);
    void (*object_retain)(void *);
    void (*object_release)(void *);
    size_t (*object_rc)(const void *);
    void (*object_deallocate)(void *);

    /* Version 2. The crate's handles use the entries that have no function below. A void * is a handle of
     * the entry's kind: 1 for a queue, 2 for a future, 3 for a counter and 4 for an atom. */
    void *(*handle_open)(VALUE, int kind);
    void (*handle_retain)(void *); /* each asks for one more release */
    void (*handle_release)(void *);
    VALUE (*handle_to_value)(void *);
    size_t (*queue_length)(holdfast_queue *);
    int (*queue_is_closed)(holdfast_queue *);
    /* The remainder is what an integer priority loses as a double. */
    holdfast_status (*queue_push_ranked)(holdfast_queue *, holdfast_parcel *, double, int remainder, double delay);
    holdfast_future *(*future_new)(void);
    holdfast_status (*future_fulfill)(holdfast_future *, holdfast_parcel *);
    holdfast_status (*future_reject)(holdfast_future *, const char *, size_t);
    holdfast_status (*future_cancel)(holdfast_future *);
    holdfast_status (*future_wait)(holdfast_future *, holdfast_parcel **, double);
    int64_t (*counter_get)(void *);
    int64_t (*counter_exchange)(void *, int64_t expected, int64_t); /* returns what it found */
    holdfast_parcel *(*atom_get)(void *);
    holdfast_status (*atom_set)(void *, const holdfast_parcel *);
    /* In these three, extension type 1 is the index of a handle in 4 bytes, and type 2 describes what is unreadable. */
    holdfast_parcel *(*parcel_new)(const void *, size_t, void *const *handles, size_t);
    const char *(*parcel_read_partly)(const holdfast_parcel *, const char **, size_t *, size_t *handles);
    void *(*parcel_handle)(const holdfast_parcel *, size_t index, int *kind);
    /* A poll returns the attempt's status. After HOLDFAST_TIMEOUT, the next change to the queue or future calls
     * wake(data). Any thread may call `wake` and, once, `free_data`, even during GC: neither may wait or call Ruby. */
    holdfast_waiter *(*waiter_new)(void *, int for_room, void (*wake)(void *), void (*free_data)(void *), void *data);
    holdfast_status (*waiter_poll)(holdfast_waiter *, holdfast_status (*attempt)(void *), void *data);
    void (*waiter_free)(holdfast_waiter *);
} holdfast_table;

/* One of each for an extension, however many of its files include this header. */
__attribute__((weak, visibility("hidden"))) const holdfast_table *holdfast_loaded_table;
__attribute__((weak, visibility("hidden"))) holdfast_heap *holdfast_loaded_heap;

/* Loads the gem and finds its table. Call it in Init_, before anything else here. It raises
 * LoadError if the gem is missing, or older than this header. */
static inline void holdfast_load(void) {
    rb_funcall(rb_mKernel, rb_intern("require"), 1, rb_str_new_cstr("holdfast"));
    /* A name without an @, which Ruby code can neither read nor set. */
    VALUE address = rb_attr_get(rb_path2class("Holdfast"), rb_intern("holdfast_table"));
    const holdfast_table *table = NIL_P(address) ? NULL : (const holdfast_table *)NUM2SIZET(address);
    if (!table || table->version < HOLDFAST_TABLE_VERSION || table->size < sizeof(holdfast_table)) {
        rb_raise(rb_eLoadError,
                 "this extension needs version %d of Holdfast's table, but the holdfast gem has "
                 "version %u; update the gem",
                 HOLDFAST_TABLE_VERSION, table ? (unsigned)table->version : 0u);
    }
    holdfast_loaded_table = table;
    if (!holdfast_loaded_heap) holdfast_loaded_heap = table->heap_new();
}

/* ---- The guard ----
 *
 * It lets a mark callback read a structure that threads without the GVL are changing. Others spin
 * while `work` runs, so keep it short. It must not sleep, fork, call Ruby or enter the same guard. */

static inline holdfast_guard *holdfast_guard_new(void) { return holdfast_loaded_table->guard_new(); }

/* Nobody may be inside. NULL is ignored. */
static inline void holdfast_guard_free(holdfast_guard *guard) { holdfast_loaded_table->guard_free(guard); }

/* Returns work(data), run while no marker is inside. Any number of consumers run at once. */
static inline void *holdfast_guard_as_consumer(holdfast_guard *guard, void *(*work)(void *), void *data) {
    return holdfast_loaded_table->guard_as_consumer(guard, work, data);
}

/* Returns work(data), run alone. Copy the references out in `work`, and mark them afterwards. */
static inline void *holdfast_guard_as_gc(holdfast_guard *guard, void *(*work)(void *), void *data) {
    return holdfast_loaded_table->guard_as_gc(guard, work, data);
}

/* ---- Queues ----
 *
 * A handle lets any threads use a Holdfast::Queue, SizedQueue or PriorityQueue at once. It keeps the
 * queue and its items, whatever becomes of the Ruby object. A push that fails has changed nothing. */

/* Needs the GVL. It raises TypeError for an object that isn't a queue. */
static inline holdfast_queue *holdfast_queue_open(VALUE queue) { return holdfast_loaded_table->queue_open(queue); }

/* Ends the handle, which no thread may still be using. The queue stays open. NULL is ignored. */
static inline void holdfast_queue_release(holdfast_queue *queue) { holdfast_loaded_table->queue_release(queue); }

/* As Queue#close: refuses later pushes and wakes every waiter. */
static inline void holdfast_queue_close(holdfast_queue *queue) { holdfast_loaded_table->queue_close(queue); }

/* Pushes a copy of one MessagePack value, in which extension type 0 is a Symbol. */
static inline holdfast_status holdfast_queue_push(holdfast_queue *queue, const void *bytes, size_t length,
                                                  double timeout) {
    return holdfast_loaded_table->queue_push(queue, bytes, length, timeout);
}

/* Pushes a UTF-8 String. Other bytes are a HOLDFAST_BAD_PARCEL. */
static inline holdfast_status holdfast_queue_push_text(holdfast_queue *queue, const char *text, size_t length,
                                                       double timeout) {
    return holdfast_loaded_table->queue_push_string(queue, text, length, 0, timeout);
}

/* Pushes a binary String. */
static inline holdfast_status holdfast_queue_push_binary(holdfast_queue *queue, const void *bytes, size_t length,
                                                         double timeout) {
    return holdfast_loaded_table->queue_push_string(queue, bytes, length, 1, timeout);
}

/* On HOLDFAST_OK the parcel is the queue's. Otherwise it is still yours. */
static inline holdfast_status holdfast_queue_push_parcel(holdfast_queue *queue, holdfast_parcel *parcel,
                                                         double timeout) {
    return holdfast_loaded_table->queue_push_parcel(queue, parcel, timeout);
}

/* On HOLDFAST_OK, *parcel is yours to free, push or turn into a value. Otherwise it is NULL. */
static inline holdfast_status holdfast_queue_pop(holdfast_queue *queue, holdfast_parcel **parcel, double timeout) {
    return holdfast_loaded_table->queue_pop(queue, parcel, timeout);
}

/* ---- Futures ----
 *
 * A handle lets any threads resolve a Holdfast::Future and wait for it. The first to resolve it gets
 * HOLDFAST_OK, and every later one HOLDFAST_TOO_LATE. */

/* Needs the GVL. It raises TypeError for an object that isn't a future. */
static inline holdfast_future *holdfast_future_open(VALUE future) {
    return (holdfast_future *)holdfast_loaded_table->handle_open(future, 2);
}

/* Makes a pending future. */
static inline holdfast_future *holdfast_future_new(void) { return holdfast_loaded_table->future_new(); }

/* Needs the GVL. It returns the object that was opened, or a new one for a future from holdfast_future_new. */
static inline VALUE holdfast_future_to_value(holdfast_future *future) {
    return holdfast_loaded_table->handle_to_value(future);
}

/* Ends the handle, which no thread may still be using, and resolves nothing. NULL is ignored. */
static inline void holdfast_future_release(holdfast_future *future) { holdfast_loaded_table->handle_release(future); }

/* On HOLDFAST_OK the parcel is the future's. Otherwise it is still yours. */
static inline holdfast_status holdfast_future_fulfill_parcel(holdfast_future *future, holdfast_parcel *parcel) {
    return holdfast_loaded_table->future_fulfill(future, parcel);
}

/* Fulfills it with a copy of one MessagePack value, as holdfast_queue_push takes. */
static inline holdfast_status holdfast_future_fulfill(holdfast_future *future, const void *bytes, size_t length) {
    holdfast_parcel *parcel = holdfast_loaded_table->parcel_new(bytes, length, NULL, 0);
    holdfast_status status = holdfast_future_fulfill_parcel(future, parcel);
    if (status != HOLDFAST_OK) holdfast_loaded_table->parcel_free(parcel);
    return status;
}

/* Rejects it with a Holdfast::Error that has this message, in UTF-8. */
static inline holdfast_status holdfast_future_reject(holdfast_future *future, const char *message, size_t length) {
    return holdfast_loaded_table->future_reject(future, message, length);
}

static inline holdfast_status holdfast_future_cancel(holdfast_future *future) {
    return holdfast_loaded_table->future_cancel(future);
}

/* On HOLDFAST_OK, *parcel is the value. On HOLDFAST_REJECTED, holdfast_parcel_read_string gives its message.
 * Either is yours to free. Otherwise it is NULL. Pass NULL for `parcel` to get the status alone. */
static inline holdfast_status holdfast_future_wait(holdfast_future *future, holdfast_parcel **parcel, double timeout) {
    return holdfast_loaded_table->future_wait(future, parcel, timeout);
}

/* ---- Parcels ----
 *
 * A parcel is an item outside any queue. The Ruby objects that it refers to live as long as it does. */

/* NULL if holdfast_queue_push takes these bytes, and otherwise a static message. */
static inline const char *holdfast_parcel_check(const void *bytes, size_t length) {
    return holdfast_loaded_table->parcel_check(bytes, length);
}

/* Gives the parcel's MessagePack and returns NULL, or returns why it isn't plain data. Both last as
 * long as the parcel, which is whole either way. */
static inline const char *holdfast_parcel_read(const holdfast_parcel *parcel, const char **bytes, size_t *length) {
    return holdfast_loaded_table->parcel_read(parcel, bytes, length);
}

/* The same for the bytes of a String or the name of a Symbol, which have no NUL after them. */
static inline const char *holdfast_parcel_read_string(const holdfast_parcel *parcel, const char **bytes,
                                                      size_t *length) {
    return holdfast_loaded_table->parcel_read_string(parcel, bytes, length);
}

/* Needs the GVL. It packs the value as Queue#push does, and raises as that does. */
static inline holdfast_parcel *holdfast_parcel_from_value(VALUE value) {
    return holdfast_loaded_table->parcel_from_value(value);
}

/* Needs the GVL. It returns what Queue#pop would, and frees the parcel even if it raises. */
static inline VALUE holdfast_parcel_into_value(holdfast_parcel *parcel) {
    return holdfast_loaded_table->parcel_into_value(parcel);
}

/* NULL is ignored. */
static inline void holdfast_parcel_free(holdfast_parcel *parcel) { holdfast_loaded_table->parcel_free(parcel); }

/* ---- Counted memory ----
 *
 * Each extension has its own heap and cascade limit. An object stays with the heap that it came from.
 *
 * A destructor gets the object's address, once, on the thread whose call frees it. It may use the
 * functions here that don't need the GVL, but must return, and must not call Ruby. Nothing recurses:
 * what it releases or deallocates, and a cleanup or shutdown that it asks for, come after its return.
 *
 * A NULL destructor releases each aligned word of the object that is the address of a live object of
 * the same heap. Give one that does nothing to raw bytes, and your own to pointers that you don't own. */

/* Zeroed memory for n items, aligned to 16 bytes, with a count of 0. NULL if it is too large. It first
 * frees released objects that still wait, up to the cascade limit. The array is one object. */
static inline void *holdfast_allocate_array(size_t n, size_t size, holdfast_destructor destructor) {
    return holdfast_loaded_table->heap_allocate(holdfast_loaded_heap, n, size, destructor);
}

/* The same for one item. */
static inline void *holdfast_allocate(size_t bytes, holdfast_destructor destructor) {
    return holdfast_allocate_array(1, bytes, destructor);
}

/* Counts are atomic. NULL is ignored. */
static inline void holdfast_retain(void *object) { holdfast_loaded_table->object_retain(object); }

/* A release to 0 frees the object and what it releases, up to the cascade limit. The rest wait.
 * NULL is ignored, and so is an object whose count is 0. */
static inline void holdfast_release(void *object) { holdfast_loaded_table->object_release(object); }

/* The count, which is 0 for NULL. */
static inline size_t holdfast_rc(const void *object) { return holdfast_loaded_table->object_rc(object); }

/* Frees an object whose count is 0, even under a limit of 0. NULL and any other object are ignored. */
static inline void holdfast_deallocate(void *object) { holdfast_loaded_table->object_deallocate(object); }

/* How many objects one release, deallocation or allocation may free. It starts at SIZE_MAX. */
static inline void holdfast_set_cascade_limit(size_t limit) {
    holdfast_loaded_table->heap_set_cascade_limit(holdfast_loaded_heap, limit);
}

static inline size_t holdfast_get_cascade_limit(void) {
    return holdfast_loaded_table->heap_get_cascade_limit(holdfast_loaded_heap);
}

/* Frees every object with a count of 0, never-retained ones too, whatever the limit. No other thread
 * may be using the heap. */
static inline void holdfast_cleanup(void) { holdfast_loaded_table->heap_cleanup(holdfast_loaded_heap); }

/* Runs every object's destructor once, whatever its count and in no particular order, and only then
 * frees them all. No other thread may be using the heap, which is empty and usable afterwards. */
static inline void holdfast_shutdown(void) { holdfast_loaded_table->heap_shutdown(holdfast_loaded_heap); }

#ifdef __cplusplus
}
#endif

#endif
