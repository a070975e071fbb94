//! What stands for a type of `proto` in the OpenAPI description.

use utoipa::{IntoParams, ToSchema};

/// What a viewer wants no more than. The base layer is always taken.
// It stands for `item::Limits`, as `proto` knows nothing of OpenAPI.
#[derive(ToSchema, IntoParams)]
#[schema(as = Limits)]
#[into_params(parameter_in = Query)]
#[expect(dead_code)]
pub(crate) struct LimitsForm {
    /// Layers.
    layers: Option<usize>,
    /// The height of the picture.
    max_height: Option<u16>,
    /// Bits a second.
    max_rate: Option<u64>,
}
