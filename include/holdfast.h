/*
 * Holdfast for C extensions.
 *
 * In extconf.rb:   require "holdfast"; $INCFLAGS << " -I#{Holdfast.include_dir}"
 * In Init_:        holdfast_load();
 *
 * There is nothing to link: every function here calls through a table that the gem publishes. The
 * table only ever grows, so an extension works with the version it was built for and all later ones.
 * A function may be called from any thread, with or without the GVL, unless it says otherwise.
 */
#ifndef HOLDFAST_H
#define HOLDFAST_H

#include <ruby.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The version of the table that this header describes. */
#define HOLDFAST_TABLE_VERSION 1

typedef struct holdfast_guard holdfast_guard;

/* Use the functions below, not the entries. New entries go at the end. */
typedef struct holdfast_table {
    uint32_t version;
    uint32_t size;

    holdfast_guard *(*guard_new)(void);
    void (*guard_free)(holdfast_guard *);
    void *(*guard_as_consumer)(holdfast_guard *, void *(*)(void *), void *);
    void *(*guard_as_gc)(holdfast_guard *, void *(*)(void *), void *);
} holdfast_table;

/* One for each extension, however many of its files include this header. */
__attribute__((weak, visibility("hidden"))) const holdfast_table *holdfast_loaded_table;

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

#ifdef __cplusplus
}
#endif

#endif
