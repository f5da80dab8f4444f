/* A pthread pops lines from one queue, and pushes those that have a watched word to another. */

#include <holdfast.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>

enum { MAX_WATCHES = 256 };

/* Counted memory, since one line can fire many watches. */
struct text {
    size_t length;
    char bytes[];
};

/* Counted memory with the default destructor, which releases `next`, `word` and `line`. */
struct watch {
    struct watch *next;
    struct text *word;
    struct text *line; /* NULL until it fires */
    VALUE tag;
};

/* Counted memory. The Ruby object and the thread each have a reference, and either may go first. */
struct sieve {
    holdfast_queue *lines, *matches;
    /* Covers both lists. Without it the mark callback could miss a watch on its way from one to the
     * other. The thread is the one consumer, and Ruby's methods enter alone, as the marker does. */
    holdfast_guard *guard;
    struct watch *armed, *fired; /* oldest first */
    size_t watches;              /* on both lists; only Ruby's methods use it */
};

/* What goes into the guard and comes out of it. */
struct visit {
    struct sieve *sieve;
    void *data;
};

/* ---- Memory ---- */

/* Any eight bytes of a text could look like an address to the default destructor. */
static void destroy_text(void *text) { (void)text; }

static void destroy_sieve(void *data) {
    struct sieve *sieve = data;
    holdfast_queue_release(sieve->lines);
    holdfast_queue_release(sieve->matches);
    holdfast_guard_free(sieve->guard);
    holdfast_release(sieve->armed);
    holdfast_release(sieve->fired);
}

/* The caller has the one reference. NULL if there is no memory. */
static void *allocate_retained(size_t bytes, holdfast_destructor destructor) {
    void *object = holdfast_allocate(bytes, destructor);
    holdfast_retain(object);
    return object;
}

static struct text *new_text(const char *bytes, size_t length) {
    struct text *text = allocate_retained(sizeof *text + length, destroy_text);
    if (text) {
        text->length = length;
        memcpy(text->bytes, bytes, length);
    }
    return text;
}

/* ---- Inside the guard: no Ruby, and nothing that sleeps ---- */

static void append(struct watch **list, struct watch *watch) {
    while (*list) list = &(*list)->next;
    *list = watch;
}

static struct watch *detach(struct watch **link) {
    struct watch *watch = *link;
    *link = watch->next;
    watch->next = NULL;
    return watch;
}

static void *arm(void *data) {
    struct visit *visit = data;
    append(&visit->sieve->armed, visit->data);
    return NULL;
}

/* Returns the line if it fired any watch. */
static void *fire(void *data) {
    struct visit *visit = data;
    struct text *line = visit->data, *matched = NULL;
    for (struct watch **link = &visit->sieve->armed; *link;) {
        struct text *word = (*link)->word;
        if (memmem(line->bytes, line->length, word->bytes, word->length)) {
            holdfast_retain(line);
            (*link)->line = matched = line;
            append(&visit->sieve->fired, detach(link));
        } else {
            link = &(*link)->next;
        }
    }
    return matched;
}

static void *first_fired(void *sieve) { return ((struct sieve *)sieve)->fired; }

static void *detach_first_fired(void *sieve) { return detach(&((struct sieve *)sieve)->fired); }

/* Returns the end of the tags that it has copied. */
static void *copy_tags(void *data) {
    struct visit *visit = data;
    VALUE *end = visit->data;
    for (struct watch *watch = visit->sieve->armed; watch; watch = watch->next) *end++ = watch->tag;
    for (struct watch *watch = visit->sieve->fired; watch; watch = watch->next) *end++ = watch->tag;
    return end;
}

/* ---- The thread, which Ruby doesn't know ---- */

static int fires_a_watch(struct sieve *sieve, const holdfast_parcel *parcel) {
    const char *bytes;
    size_t length;
    if (holdfast_parcel_read_string(parcel, &bytes, &length)) return 0; /* not a line */

    struct visit visit = {sieve, new_text(bytes, length)};
    int matched = visit.data && holdfast_guard_as_consumer(sieve->guard, fire, &visit);
    holdfast_release(visit.data);
    return matched;
}

static void *sift(void *data) {
    struct sieve *sieve = data;
    holdfast_parcel *parcel;
    holdfast_status status = HOLDFAST_OK;
    while (status == HOLDFAST_OK && holdfast_queue_pop(sieve->lines, &parcel, HOLDFAST_FOREVER) == HOLDFAST_OK) {
        if (fires_a_watch(sieve, parcel)) {
            status = holdfast_queue_push_parcel(sieve->matches, parcel, HOLDFAST_FOREVER);
            if (status == HOLDFAST_OK) continue; /* the parcel is the queue's now */
        }
        holdfast_parcel_free(parcel);
    }
    holdfast_queue_close(sieve->lines);
    holdfast_queue_close(sieve->matches);
    holdfast_release(sieve);
    return NULL;
}

/* Returns an errno, or 0. The thread blocks every signal, which leaves them to Ruby's own threads. */
static int start(struct sieve *sieve) {
    pthread_t thread;
    sigset_t all, before;
    sigfillset(&all);
    holdfast_retain(sieve);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&thread, NULL, sift, sieve);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error) holdfast_release(sieve);
    return error ? error : pthread_detach(thread);
}

/* ---- The Ruby class ---- */

static void mark(void *sieve) {
    VALUE tags[MAX_WATCHES];
    struct visit visit = {sieve, tags};
    VALUE *end = holdfast_guard_as_gc(visit.sieve->guard, copy_tags, &visit);
    for (VALUE *tag = tags; tag < end; tag++) rb_gc_mark(*tag);
}

static const rb_data_type_t type = {
    .wrap_struct_name = "Sieve",
    .function = {.dmark = mark, .dfree = holdfast_release},
};

static VALUE sieve_allocate(VALUE klass) { return TypedData_Wrap_Struct(klass, &type, NULL); }

static struct sieve *unwrap(VALUE self) {
    struct sieve *sieve = rb_check_typeddata(self, &type);
    if (!sieve) rb_raise(rb_eTypeError, "uninitialized Sieve");
    return sieve;
}

static VALUE sieve_initialize(VALUE self, VALUE lines, VALUE matches) {
    if (rb_check_typeddata(self, &type)) rb_raise(rb_eTypeError, "already initialized Sieve");
    struct sieve *sieve = allocate_retained(sizeof *sieve, destroy_sieve);
    if (!sieve) rb_memerror();
    sieve->guard = holdfast_guard_new();
    /* From here on Ruby frees it, even if one of the two isn't a queue. */
    RTYPEDDATA_DATA(self) = sieve;
    sieve->lines = holdfast_queue_open(lines);
    sieve->matches = holdfast_queue_open(matches);
    int error = start(sieve);
    if (error) rb_syserr_fail(error, "pthread_create");
    return self;
}

static VALUE sieve_watch(VALUE self, VALUE word, VALUE tag) {
    struct sieve *sieve = unwrap(self);
    StringValue(word);
    if (RSTRING_LEN(word) == 0) rb_raise(rb_eArgError, "the word is empty");
    if (sieve->watches == MAX_WATCHES) rb_raise(rb_eArgError, "a sieve holds %d watches at most", MAX_WATCHES);

    struct watch *watch = allocate_retained(sizeof *watch, NULL);
    if (!watch || !(watch->word = new_text(RSTRING_PTR(word), RSTRING_LEN(word)))) {
        holdfast_release(watch);
        rb_memerror();
    }
    watch->tag = tag;
    struct visit visit = {sieve, watch};
    holdfast_guard_as_gc(sieve->guard, arm, &visit);
    sieve->watches++;
    return self;
}

static VALUE sieve_take_fired(VALUE self) {
    struct sieve *sieve = unwrap(self);
    struct watch *watch = holdfast_guard_as_gc(sieve->guard, first_fired, sieve);
    if (!watch) return Qnil;

    /* The watch stays on its list, where the tag is marked, until Ruby has finished allocating. */
    VALUE line = rb_utf8_str_new(watch->line->bytes, watch->line->length);
    VALUE pair = rb_assoc_new(watch->tag, line);
    holdfast_release(holdfast_guard_as_gc(sieve->guard, detach_first_fired, sieve));
    sieve->watches--;
    return pair;
}

void Init_sieve(void) {
    rb_ext_ractor_safe(true);
    holdfast_load();
    VALUE klass = rb_define_class("Sieve", rb_cObject);
    rb_define_const(klass, "MAX_WATCHES", INT2FIX(MAX_WATCHES));
    rb_define_alloc_func(klass, sieve_allocate);
    rb_define_method(klass, "initialize", sieve_initialize, 2);
    rb_define_method(klass, "watch", sieve_watch, 2);
    rb_define_private_method(klass, "take_fired", sieve_take_fired, 0);
}
