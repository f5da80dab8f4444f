//! Works out the `where` clause of the derived implementation.

use syn::visit::{self, Visit};
use syn::{Error, Generics, Ident, Result, Type, TypePath, parse_quote};

/// `generics`, with `Trace` required of the parameters that the `traced` field types use.
///
/// Bounding the field types themselves would send the compiler round in circles on a recursive type.
pub fn for_trace(generics: &Generics, traced: &[&Type]) -> Result<Generics> {
    if let Some(lifetime) = generics.lifetimes().next() {
        return Err(Error::new_spanned(
            lifetime,
            "can't derive Trace for a type that borrows, since a Cc may outlive any lifetime; own the data",
        ));
    }
    let mut uses = Uses {
        parameters: generics.type_params().map(|it| &it.ident).collect(),
        found: Vec::new(),
    };
    for ty in traced {
        uses.visit_type(ty);
    }

    let mut bounded = generics.clone();
    let predicates = &mut bounded.make_where_clause().predicates;
    for parameter in &uses.parameters {
        predicates.push(parse_quote!(#parameter: 'static));
    }
    for path in &uses.found {
        predicates.push(parse_quote!(#path: ::holdfast::Trace));
    }
    Ok(bounded)
}

/// Finds `T`, `T::Item` and `<T as Trait>::Item` for each type parameter `T`.
struct Uses<'input> {
    parameters: Vec<&'input Ident>,
    found: Vec<&'input TypePath>,
}

impl Uses<'_> {
    fn starts_with_parameter(&self, ty: &TypePath) -> bool {
        match &ty.qself {
            Some(base) => matches!(&*base.ty, Type::Path(ty) if self.starts_with_parameter(ty)),
            None => {
                (ty.path.segments.first()).is_some_and(|it| self.parameters.contains(&&it.ident))
            }
        }
    }
}

impl<'input> Visit<'input> for Uses<'input> {
    fn visit_type_path(&mut self, ty: &'input TypePath) {
        if self.starts_with_parameter(ty) {
            self.found.push(ty);
        } else if (ty.path.segments.last()).is_none_or(|it| it.ident != "PhantomData") {
            visit::visit_type_path(self, ty);
        }
    }
}
