//! Refuses a `callcc` continuation that would return into our frames a second time.
//!
//! A continuation restores the machine stack as it was, with pointers to all that our frames have
//! freed since. Nothing can be done once it has: even raising would run their destructors again. So
//! when `continuation` is loaded, and only then, `callcc` and `Continuation#call` get a wrapper.
//!
//! A continuation is good until the block or hook in which it was made returns to us. A tracepoint
//! watches for that, which costs a program nothing unless it uses `callcc` in such a place.
//!
//! The unsafe functions need the GVL, and let Ruby raise. Their frames own nothing when they yield.

use std::{
    ffi::{CStr, c_int, c_void},
    ptr::{null, null_mut},
    sync::OnceLock,
};

use magnus::Error;
use rb_sys::{ID, VALUE};

use super::shared::is_container_class;
use crate::ruby::{
    gc::pins::Pins,
    vm::{call::id, raw},
    wait::borrowed_stack::BORROWER,
};

const CALLS_OF_C: u32 = rb_sys::RUBY_EVENT_C_CALL | rb_sys::RUBY_EVENT_C_RETURN;
const CALLS_OF_RUBY: u32 = rb_sys::RUBY_EVENT_CALL
    | rb_sys::RUBY_EVENT_RETURN
    | rb_sys::RUBY_EVENT_B_CALL
    | rb_sys::RUBY_EVENT_B_RETURN;

/// Another extension's function may call these through a parcel, whatever its class.
const HOOKS: [&str; 4] = ["marshal_dump", "marshal_load", "_dump", "_load"];

struct Settings {
    /// The hidden variable in which a continuation or a fiber has its tracepoint, a tracepoint its
    /// fiber, and `Kernel` the `callcc` that we wrap. Each copy of the crate has its own.
    own: ID,
    /// The one in which a tracepoint has the depth of our frame, from the first time that it fires.
    depth: ID,
}

static SETTINGS: OnceLock<Settings> = OnceLock::new();

fn settings() -> &'static Settings {
    SETTINGS.get().expect("it is set before any wrapper")
}

/// Wraps `callcc` now if it is defined, and otherwise when it is.
pub(crate) fn install() -> Result<(), Error> {
    let name = format!("holdfast_callcc_{:p}", &SETTINGS);
    // SAFETY: `init` has the GVL, and `protect` lets Ruby raise.
    raw::protect(|| unsafe {
        let (own, depth) = (intern(&name), intern("holdfast_depth"));
        _ = SETTINGS.set(Settings { own, depth });
        let kernel = rb_sys::rb_singleton_class(rb_sys::rb_mKernel);
        match rb_sys::rb_method_boundp(kernel, intern("callcc"), 0) {
            0 => prepend(kernel, &[c"singleton_method_added"], method_added, true),
            _ => wrap(),
        }
    })
}

type Method = unsafe extern "C" fn(c_int, *const VALUE, VALUE) -> VALUE;

unsafe fn prepend(target: VALUE, names: &[&CStr], method: Method, is_private: bool) {
    // SAFETY: the caller's promise, and an arity of -1 stands for the type of a `Method`.
    unsafe {
        let module = rb_sys::rb_module_new();
        let method = Some(std::mem::transmute::<Method, unsafe extern "C" fn() -> VALUE>(method));
        for name in names {
            match is_private {
                true => rb_sys::rb_define_private_method(module, name.as_ptr(), method, -1),
                false => rb_sys::rb_define_method(module, name.as_ptr(), method, -1),
            }
        }
        rb_sys::rb_prepend_module(target, module);
    }
}

/// `Kernel.callcc` is the last thing that the library defines.
unsafe extern "C" fn method_added(count: c_int, arguments: *const VALUE, _: VALUE) -> VALUE {
    // SAFETY: Ruby calls it as a method, with `count` arguments.
    unsafe {
        if count == 1
            && *arguments == rb_sys::rb_id2sym(intern("callcc"))
            && rb_sys::rb_attr_get(rb_sys::rb_mKernel, settings().own) == raw::NIL
        {
            wrap();
        }
        rb_sys::rb_call_super(count, arguments)
    }
}

unsafe fn wrap() {
    // SAFETY: the caller's promise.
    unsafe {
        let (kernel, name) = (rb_sys::rb_mKernel, intern("Continuation"));
        if rb_sys::rb_const_defined(rb_sys::rb_cObject, name) == 0 {
            return;
        }
        let inner = rb_sys::rb_obj_method(kernel, rb_sys::rb_id2sym(intern("callcc")));
        rb_sys::rb_ivar_set(kernel, settings().own, inner);
        let class = rb_sys::rb_const_get(rb_sys::rb_cObject, name);
        prepend(class, &[c"call", c"[]"], call, false);
        prepend(kernel, &[c"callcc"], callcc, true);
        prepend(
            rb_sys::rb_singleton_class(kernel),
            &[c"callcc"],
            callcc,
            false,
        );
    }
}

unsafe extern "C" fn callcc(count: c_int, arguments: *const VALUE, _: VALUE) -> VALUE {
    unsafe extern "C" fn block(
        made: VALUE,
        watch: VALUE,
        _: c_int,
        _: *const VALUE,
        _: VALUE,
    ) -> VALUE {
        // SAFETY: Ruby calls it as a block, which may yield to the block of its method.
        unsafe {
            rb_sys::rb_ivar_set(made, settings().own, watch);
            let borrower = rb_sys::rb_attr_get(rb_sys::rb_fiber_current(), id(BORROWER));
            rb_sys::rb_ivar_set(made, id(BORROWER), borrower);
            rb_sys::rb_yield(made)
        }
    }
    // SAFETY: Ruby calls it as a method, with `count` arguments.
    unsafe {
        let inner = rb_sys::rb_attr_get(rb_sys::rb_mKernel, settings().own);
        let watch = depth_of_our_frame().map_or(raw::NIL, |depth| watch(depth));
        rb_sys::rb_block_call(inner, intern("call"), count, arguments, Some(block), watch)
    }
}

unsafe extern "C" fn call(count: c_int, arguments: *const VALUE, continuation: VALUE) -> VALUE {
    // SAFETY: Ruby calls it as a method, with `count` arguments, and only `callcc` sets the variable.
    unsafe {
        let watch = rb_sys::rb_attr_get(continuation, settings().own);
        if watch != raw::NIL && !raw::is_truthy(rb_sys::rb_tracepoint_enabled_p(watch)) {
            rb_sys::rb_raise(
                rb_sys::rb_path2class(c"Holdfast::Error".as_ptr()),
                c"can't call a continuation from a block or hook that has already returned to Holdfast; use a Fiber"
                    .as_ptr(),
            );
        }
        let [then, now] = [continuation, rb_sys::rb_fiber_current()]
            .map(|it| rb_sys::rb_attr_get(it, id(BORROWER)));
        if then != raw::NIL || now != raw::NIL {
            rb_sys::rb_raise(
                rb_sys::rb_path2class(c"Holdfast::Error".as_ptr()),
                c"can't call a continuation into, within or out of a native call that waits; raise an exception".as_ptr(),
            );
        }
        rb_sys::rb_call_super(count, arguments)
    }
}

/// A tracepoint that stays enabled until the frame above the one at `depth` has ended.
unsafe fn watch(depth: usize) -> VALUE {
    unsafe extern "C" fn on_event(watch: VALUE, depth: *mut c_void) {
        // SAFETY: Ruby calls it with the GVL, during an event.
        unsafe {
            if rb_sys::rb_attr_get(watch, settings().own) != rb_sys::rb_fiber_current() {
                return;
            }
            rb_sys::rb_ivar_set(watch, settings().depth, raw::fixnum(depth.addr()));
            // A C method has no frame during its events. A Ruby method or a block has.
            let event = rb_sys::rb_tracearg_event_flag(rb_sys::rb_tracearg_from_tracepoint(watch));
            if frames().len() <= depth.addr() + usize::from(event & CALLS_OF_RUBY != 0) {
                rb_sys::rb_tracepoint_disable(watch);
            }
        }
    }
    let Settings {
        own, depth: seen, ..
    } = *settings();
    // SAFETY: the caller's promise, and only this function sets the fiber's variable.
    unsafe {
        let fiber = rb_sys::rb_fiber_current();
        let latest = rb_sys::rb_attr_get(fiber, own);
        if latest != raw::NIL
            && raw::is_truthy(rb_sys::rb_tracepoint_enabled_p(latest))
            && rb_sys::rb_attr_get(latest, seen) == raw::fixnum(depth)
        {
            return latest;
        }
        let (events, data) = (
            CALLS_OF_C | CALLS_OF_RUBY,
            std::ptr::without_provenance_mut(depth),
        );
        let watch =
            rb_sys::rb_tracepoint_new(rb_sys::rb_thread_current(), events, Some(on_event), data);
        rb_sys::rb_ivar_set(watch, own, fiber);
        rb_sys::rb_ivar_set(fiber, own, watch);
        rb_sys::rb_tracepoint_enable(watch);
        // Inside another trace's handler no event fires, so the end would go unseen.
        rb_sys::rb_funcallv(raw::NIL, intern("itself"), 0, null());
        if rb_sys::rb_attr_get(watch, seen) == raw::NIL {
            rb_sys::rb_tracepoint_disable(watch);
        }
        watch
    }
}

/// How many frames there are up to and with the innermost of ours.
unsafe fn depth_of_our_frame() -> Option<usize> {
    let mut all = Pins::new();
    // SAFETY: the caller's promise. A frame's method is alive while it runs, and is pinned at once.
    unsafe {
        let count = frames().len();
        all.reserve(count);
        all.extend_reserved(&frames());
        let found = (1..count).find(|&index| {
            rb_sys::rb_profile_frame_first_lineno(all[index]) == raw::NIL
                && (is_hook(all[index - 1]) || is_of_our_class(all[index]))
        });
        found.map(|index| count - index)
    }
}

unsafe fn is_hook(frame: VALUE) -> bool {
    // SAFETY: the caller's promise, and the bytes are used at once.
    unsafe {
        let name = rb_sys::rb_profile_frame_method_name(frame);
        name != raw::NIL
            && HOOKS
                .iter()
                .any(|it| it.as_bytes() == raw::string_bytes(name))
    }
}

unsafe fn is_of_our_class(frame: VALUE) -> bool {
    // SAFETY: the caller's promise, and the bytes are used at once.
    unsafe {
        let path = rb_sys::rb_profile_frame_classpath(frame);
        path != raw::NIL
            && (raw::string_bytes(path).split(|&byte| byte == b':').next() == Some(b"Holdfast")
                || !raw::string_bytes(path).starts_with(b"#")
                    && raw::protect(|| rb_sys::rb_path_to_class(path))
                        .is_ok_and(|class| is_container_class(class)))
    }
}

/// This fiber's frames, innermost first. It reaches no safepoint.
unsafe fn frames() -> Vec<VALUE> {
    let mut frames = vec![raw::NIL; 256];
    loop {
        // SAFETY: the caller has the GVL, and there is room for so many.
        let count = unsafe {
            rb_sys::rb_profile_frames(0, frames.len() as _, frames.as_mut_ptr(), null_mut())
        };
        if (count as usize) < frames.len() {
            frames.truncate(count as usize);
            return frames;
        }
        frames.resize(4 * frames.len(), raw::NIL);
    }
}

unsafe fn intern(name: &str) -> ID {
    // SAFETY: the caller's promise.
    unsafe { rb_sys::rb_intern2(name.as_ptr().cast(), name.len() as _) }
}
