//! `#[derive(Trace)]`. Use it through the `holdfast` crate, which documents it.

mod attributes;
mod bounds;

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Fields, Ident, Result, Type, parse_macro_input};

/// Implements `holdfast::Trace` by visiting every field.
///
/// - `#[trace(skip)]` on a field leaves it out, so its type needn't implement `Trace`.
/// - `#[trace(finalize)]` on the type makes the collector call its `Finalize` implementation.
///
/// The type must not implement `Drop`.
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

    let mut traced = Vec::new();
    let arms = variants(input)?
        .into_iter()
        .map(|(path, fields)| arm(&path, fields, &tracer, &mut traced))
        .collect::<Result<Vec<_>>>()?;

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
                    match *self { #(#arms)* }
                }

                #[inline]
                fn is_type_tracked() -> ::core::primitive::bool {
                    #tracked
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

/// The match arm that visits one variant's fields, whose types are added to `traced`.
fn arm<'input>(
    path: &TokenStream,
    fields: &'input Fields,
    tracer: &Ident,
    traced: &mut Vec<&'input Type>,
) -> Result<TokenStream> {
    let mut patterns = Vec::new();
    let mut visits = Vec::new();
    for (index, (field, member)) in fields.iter().zip(fields.members()).enumerate() {
        if attributes::has(&field.attrs, Some("skip"))? {
            continue;
        }
        let binding = format_ident!("__field{index}", span = field.ty.span());
        patterns.push(quote!(#member: ref #binding));
        visits.push(quote!(::holdfast::Tracer::visit(#tracer, #binding);));
        traced.push(&field.ty);
    }
    Ok(quote!(#path { #(#patterns,)* .. } => { #(#visits)* }))
}
