//! Decides how the instances of a class are packed.
//!
//! A class's `Marshal` hook is in charge, unless it is one of the few that are known to lose something.
//! Every function needs the GVL and pinned objects, and lets Ruby raise.

use rb_sys::{VALUE, ruby_value_type, ruby_value_type::*};

use super::{
    Packer, Purpose,
    hooks::{self, Hook},
    refusal::Refusal,
};
use crate::ruby::{
    object::{
        children::{self, is_transparent},
        time,
    },
    vm::{
        call::{call, defines, id},
        globals,
        raw::{self, Header},
    },
};

/// How many classes' plans a packer remembers.
pub(super) const REMEMBERED: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Plan {
    /// A blank instance is allocated and filled.
    Fill(Contents),
    Hook(Hook),
    /// The hook is of Ruby's own library, and knows nothing of what a program has added.
    HookAndIvars(Hook),
    Io,
    /// Its state is in C, and its `initialize_copy` is known to make a whole copy and leave the source alone.
    Snapshot,
    /// Its state is in C, and only `Marshal` may know how to read it.
    Marshal,
    Refuse,
}

/// What an instance holds beside its instance variables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Contents {
    Nothing,
    Text,
    Elements,
    Pairs,
    Fields,
    Bounds,
    Members,
    Time,
    /// Nothing, but a variable may be a [zone's rules](crate::ruby::object::time_zone).
    ZoneRules,
    Exception,
}

/// What is known about a class of Ruby's own library, or of one that most applications use.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fact {
    /// Its hook drops state, or looks something up that only the main Ractor may.
    HookIsWorseThanFields,
    /// As the last, and it may hold a time zone's rules.
    IsOfTzinfo,
    /// Its hook leaves the instance variables out, or it has none and its C state is safe to snapshot.
    LeavesIvarsOut,
    /// Neither its hook nor its `dup` gives a whole copy that is independent of the original.
    HasNoTrueCopy,
}

/// By name, since most of these are loaded later or never. A name that ends in `::` covers a library.
const KNOWN: &[(&str, Fact)] = &[
    ("ActiveSupport::TimeWithZone", Fact::HookIsWorseThanFields),
    ("Addrinfo", Fact::LeavesIvarsOut),
    ("Date", Fact::LeavesIvarsOut),
    ("Digest::", Fact::LeavesIvarsOut),
    ("Enumerator", Fact::LeavesIvarsOut),
    ("File::Stat", Fact::LeavesIvarsOut),
    ("Gem::Requirement", Fact::HookIsWorseThanFields),
    ("Gem::Version", Fact::HookIsWorseThanFields),
    ("IO::Buffer", Fact::LeavesIvarsOut),
    ("JSON::Ext::Generator::State", Fact::LeavesIvarsOut),
    ("OpenSSL::", Fact::LeavesIvarsOut),
    ("OpenStruct", Fact::LeavesIvarsOut),
    ("Random", Fact::LeavesIvarsOut),
    ("StringIO", Fact::HasNoTrueCopy),
    ("StringScanner", Fact::HasNoTrueCopy),
    ("TZInfo::", Fact::IsOfTzinfo),
    ("Time", Fact::HookIsWorseThanFields),
    ("WeakRef", Fact::HasNoTrueCopy),
];

impl Packer {
    #[inline]
    pub(super) unsafe fn plan(&mut self, object: VALUE, header: Header) -> Result<Plan, Refusal> {
        // The packer is on the stack, so a class in its list stays where it is.
        let key = (header.class, header.kind());
        if let Some(&(_, plan)) = self.plans.iter().find(|(known, _)| *known == key) {
            return Ok(plan);
        }
        // SAFETY: the caller's promise.
        let plan = unsafe { self.decide(object, header) }?;
        match self.plans.len() {
            REMEMBERED => self.plans[self.seen.len() % REMEMBERED] = (key, plan),
            _ => self.plans.push((key, plan)),
        }
        Ok(plan)
    }

    #[inline(never)]
    unsafe fn decide(&self, object: VALUE, header: Header) -> Result<Plan, Refusal> {
        // SAFETY: the caller's promise, and the core classes are set once Ruby has started.
        unsafe {
            if header.class == rb_sys::rb_cTime && time::is_readable(object) {
                return Ok(Plan::Fill(Contents::Time));
            }
            let (kind, class) = (header.kind(), rb_sys::rb_class_real(header.class));
            let plain = match contents(object, kind) {
                Some(_) if rb_sys::rb_get_alloc_func(class).is_none() => Plan::Refuse,
                Some(contents) => Plan::Fill(contents),
                None if kind == RUBY_T_FILE => Plan::Io,
                None if kind == RUBY_T_DATA => Plan::Marshal,
                None => Plan::Snapshot,
            };
            let hook = hooks::find(header.class);
            if plain == Plan::Fill(Contents::Exception) || hook.is_none() && plain != Plan::Marshal
            {
                return Ok(plain);
            }
            Ok(match (hook, known(header.class, hook)) {
                (_, Some(Fact::HasNoTrueCopy)) => Plan::Refuse,
                (_, Some(Fact::IsOfTzinfo)) => match plain {
                    Plan::Fill(Contents::Nothing) => Plan::Fill(Contents::ZoneRules),
                    _ => plain,
                },
                (_, Some(Fact::HookIsWorseThanFields)) if plain == Plan::Marshal => Plan::Snapshot,
                (None, Some(Fact::LeavesIvarsOut)) => Plan::Snapshot,
                (None, _) | (_, Some(Fact::HookIsWorseThanFields)) => plain,
                _ if self.purpose == Purpose::StoreAsItIs
                    && is_transparent(kind)
                    && !hooks::has_own_methods(object)? =>
                {
                    plain
                }
                (Some(hook), Some(Fact::LeavesIvarsOut)) => Plan::HookAndIvars(hook),
                (Some(hook), None) => Plan::Hook(hook),
            })
        }
    }
}

unsafe fn contents(object: VALUE, kind: ruby_value_type) -> Option<Contents> {
    // SAFETY: the caller's promise, and the core classes are set once Ruby has started.
    unsafe {
        Some(match kind {
            _ if children::is_a(object, rb_sys::rb_eException) => Contents::Exception,
            RUBY_T_OBJECT => Contents::Nothing,
            RUBY_T_STRING => Contents::Text,
            RUBY_T_ARRAY => Contents::Elements,
            RUBY_T_HASH => Contents::Pairs,
            RUBY_T_STRUCT if children::is_a(object, rb_sys::rb_cRange) => Contents::Bounds,
            RUBY_T_STRUCT => Contents::Fields,
            RUBY_T_DATA if children::is_set(object) => Contents::Members,
            RUBY_T_DATA if time::is_readable(object) => Contents::Time,
            _ => return None,
        })
    }
}

/// What is known of the nearest ancestor in the list, unless `class` has a hook of its own over that one's.
unsafe fn known(class: VALUE, hook: Option<Hook>) -> Option<Fact> {
    // SAFETY: the caller's promise. A name is compared before any safepoint.
    unsafe {
        let mut ancestor = rb_sys::rb_class_real(class);
        while ancestor != raw::NIL && ancestor != rb_sys::rb_cObject {
            // Not the `name` method, by which Active Support's TimeWithZone says that it is Time.
            let name = rb_sys::rb_mod_name(ancestor);
            if let Some(fact) = raw::is_heap(name)
                .then(|| known_by_name(raw::string_bytes(name)))
                .flatten()
            {
                let is_inherited = |hook: Hook| {
                    hooks::find(ancestor) == Some(hook)
                        && owners(class, hook) == owners(ancestor, hook)
                };
                return (class == ancestor || hook.is_none_or(is_inherited)).then_some(fact);
            }
            ancestor = rb_sys::rb_class_superclass(ancestor);
        }
    }
    None
}

fn known_by_name(name: &[u8]) -> Option<Fact> {
    let covers = |entry: &str| match entry.ends_with("::") {
        true => name.starts_with(entry.as_bytes()),
        false => name == entry.as_bytes(),
    };
    (KNOWN.iter()).find_map(|&(entry, fact)| covers(entry).then_some(fact))
}

/// Where the two methods of `class`'s hook are defined.
unsafe fn owners(class: VALUE, hook: Hook) -> [Option<VALUE>; 2] {
    let ids = &globals::get().ids;
    // SAFETY: the caller's promise.
    unsafe {
        let metaclass = Header::of(rb_sys::rb_class_real(class)).class;
        let methods = match hook {
            Hook::MarshalDump => [(class, ids.marshal_dump), (class, ids.marshal_load)],
            Hook::Dump => [(class, ids.dump), (metaclass, ids.load)],
        };
        methods.map(|(class, method)| {
            let name = rb_sys::rb_id2sym(method);
            defines(class, method)
                .then(|| call(call(class, ids.instance_method, &[name]), id(c"owner"), &[]))
        })
    }
}
