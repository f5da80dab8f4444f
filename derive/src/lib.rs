//! `#[derive(Trace)]`. Use it through the `holdfast` crate, which re-exports it.
//!
//! ```
//! use holdfast::{Cc, Trace};
//!
//! #[derive(Trace)]
//! struct Link(Option<Cc<Link>>);
//!
//! assert!(Link::is_type_tracked());
//! ```

mod attributes;
mod bounds;

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Fields, Ident, Member, Result, Type, parse_macro_input};

/// Implements `holdfast::Trace` for a struct or an enum, by visiting every field.
///
/// - `#[trace(skip)]` on a field leaves the field out, so its type needn't implement `Trace`.
/// - `#[trace(finalize)]` on the type makes the collector call its `Finalize` implementation.
///
/// The type must not implement `Drop`. Clean up in a finalizer, or in the `Drop` of a skipped field.
///
/// ```
/// use std::sync::mpsc::{Sender, channel};
///
/// use holdfast::{Cc, Finalize, Trace, sync::Mutex};
///
/// #[derive(Trace)]
/// #[trace(finalize)]
/// struct Session {
///     peer: Mutex<Option<Cc<Session>>>,
///     #[trace(skip)]
///     log: Sender<&'static str>,
/// }
///
/// impl Finalize for Session {
///     fn finalize(&self) {
///         _ = self.log.send("closed");
///     }
/// }
///
/// let (log, lines) = channel();
/// let session = Cc::new(Session { peer: Mutex::new(None), log });
/// *session.peer.lock() = Some(session.clone());
///
/// drop(session);
/// holdfast::collect_cycles();
/// assert_eq!(lines.try_recv(), Ok("closed"));
/// ```
#[proc_macro_derive(Trace, attributes(trace))]
pub fn derive_trace(input: proc_macro::TokenStream) -> proc_macro::TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    expand(&input)
        .unwrap_or_else(Error::into_compile_error)
        .into()
}

fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let name = &input.ident;
    let tracer = Ident::new("__tracer", Span::mixed_site());
    let finalizes = attributes::has(&input.attrs, Some("finalize"))?;

    let budget = Ident::new("__budget", Span::mixed_site());
    let variants = (variants(input)?.into_iter())
        .map(|(path, fields)| Variant::new(path, fields))
        .collect::<Result<Vec<_>>>()?;
    let traced: Vec<_> = variants.iter().flat_map(Variant::types).collect();

    let visits = variants.iter().map(|variant| {
        let (pattern, fields) = (variant.pattern(&quote!(ref)), variant.bindings());
        quote!(#pattern => { #(::holdfast::Tracer::visit(#tracer, #fields);)* })
    });
    let weigh = |mode: TokenStream, method: TokenStream| {
        let arms = variants.iter().map(|variant| {
            let (pattern, fields) = (variant.pattern(&mode), variant.bindings());
            quote!(#pattern => 0_usize #(.saturating_add(::holdfast::Trace::#method(#fields, #budget)))*,)
        });
        quote!(match *self { #(#arms)* })
    };
    let bytes = weigh(quote!(ref), quote!(__owned_bytes));
    let bytes_mut = weigh(quote!(ref mut), quote!(__owned_bytes_mut));

    let generics = bounds::for_trace(&input.generics, &traced)?;
    let (parameters, arguments, bounds) = generics.split_for_impl();
    let (_, _, declared_bounds) = input.generics.split_for_impl();

    let tracked = if traced.is_empty() {
        quote!(false)
    } else {
        let fields = traced
            .iter()
            .map(|ty| quote_spanned!(ty.span()=> <#ty as ::holdfast::Trace>::is_type_tracked()));
        let get = if input.generics.params.is_empty() {
            quote!(get_only)
        } else {
            quote!(get)
        };
        quote! {
            static __ANSWERS: ::holdfast::__derive::Answers = ::holdfast::__derive::Answers::new();
            __ANSWERS.#get::<Self>(|| #(#fields)||*)
        }
    };
    let finalizer = finalizes.then(|| {
        quote_spanned! {name.span()=>
            const __FINALIZES: ::core::primitive::bool = true;

            fn __finalize(&self) {
                <Self as ::holdfast::Finalize>::finalize(self)
            }
        }
    });
    // The two implementations overlap exactly when the type implements `Drop`, and the compiler's
    // message then quotes the trait's name.
    let refuse_drop = quote_spanned! {name.span()=>
        #[allow(dead_code)]
        trait TracedTypeMustNotImplementDropUseFinalizeOrASkippedField {}
        #[allow(drop_bounds)]
        impl<T: ?::core::marker::Sized + ::core::ops::Drop>
            TracedTypeMustNotImplementDropUseFinalizeOrASkippedField for T {}
        impl #parameters TracedTypeMustNotImplementDropUseFinalizeOrASkippedField
            for #name #arguments #declared_bounds {}
    };

    // The contract holds: each field is visited once, fields are owned, and there is no `Drop`.
    Ok(quote! {
        const _: () = {
            #[automatically_derived]
            unsafe impl #parameters ::holdfast::Trace for #name #arguments #bounds {
                #[inline]
                fn trace(&self, #tracer: &mut ::holdfast::Tracer<'_>) {
                    match *self { #(#visits)* }
                }

                #[inline]
                fn is_type_tracked() -> ::core::primitive::bool {
                    #tracked
                }

                #[inline]
                fn __owned_bytes(&self, #budget: &mut ::core::primitive::u32) -> ::core::primitive::usize {
                    #bytes
                }

                #[inline]
                fn __owned_bytes_mut(&mut self, #budget: &mut ::core::primitive::u32) -> ::core::primitive::usize {
                    #bytes_mut
                }

                #finalizer
            }

            #refuse_drop
        };
    })
}

/// The path and fields of each variant. A struct is its own only variant.
fn variants(input: &DeriveInput) -> Result<Vec<(TokenStream, &Fields)>> {
    match &input.data {
        Data::Struct(data) => Ok(vec![(quote!(Self), &data.fields)]),
        Data::Enum(data) => data
            .variants
            .iter()
            .map(|variant| {
                attributes::has(&variant.attrs, None)?;
                let name = &variant.ident;
                Ok((quote!(Self::#name), &variant.fields))
            })
            .collect(),
        Data::Union(data) => Err(Error::new(
            data.union_token.span,
            "can't derive Trace for a union, whose active field is unknown; use an enum",
        )),
    }
}

/// One variant's path, and the fields of it that aren't skipped.
struct Variant<'input> {
    path: TokenStream,
    traced: Vec<(Member, &'input Type)>,
}

impl<'input> Variant<'input> {
    fn new(path: TokenStream, fields: &'input Fields) -> Result<Self> {
        let mut traced = Vec::new();
        for (field, member) in fields.iter().zip(fields.members()) {
            if !attributes::has(&field.attrs, Some("skip"))? {
                traced.push((member, &field.ty));
            }
        }
        Ok(Self { path, traced })
    }

    fn types(&self) -> impl Iterator<Item = &'input Type> {
        self.traced.iter().map(|&(_, ty)| ty)
    }

    fn bindings(&self) -> impl Iterator<Item = Ident> {
        (self.types().enumerate())
            .map(|(index, ty)| format_ident!("__field{index}", span = ty.span()))
    }

    /// The pattern that makes the bindings, each in `mode`.
    fn pattern(&self, mode: &TokenStream) -> TokenStream {
        let (path, bindings) = (&self.path, self.bindings());
        let members = self.traced.iter().map(|(member, _)| member);
        quote!(#path { #(#members: #mode #bindings,)* .. })
    }
}
