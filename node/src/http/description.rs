//! Completes the OpenAPI description that the routes give of themselves.

use utoipa::openapi::{
    ComponentsBuilder, Content, Info, OpenApi, Ref, ResponseBuilder,
    security::{ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityRequirement, SecurityScheme},
};

use crate::api;

pub(super) fn complete(mut description: OpenApi) -> String {
    description.info = Info::new("Hindcast", env!("CARGO_PKG_VERSION"));
    let bearer = || SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    let components = ComponentsBuilder::from(description.components.take().unwrap_or_default())
        .schema_from::<api::Failure>()
        .schema_from::<api::Happening>()
        .schema_from::<api::ReplayEvent>()
        .security_scheme("control", bearer())
        .security_scheme("viewing", bearer())
        .security_scheme(
            "viewing_in_url",
            SecurityScheme::ApiKey(ApiKey::Query(ApiKeyValue::new("token"))),
        );
    description.components = Some(components.build());
    let failure = Content::new(Some(Ref::from_schema_name("Failure")));
    let failure = ResponseBuilder::new()
        .description("The cause, and what to try")
        .content("application/json", failure)
        .build();
    let needs = |scheme: &str| SecurityRequirement::new(scheme, [""; 0]);
    for (path, item) in &mut description.paths.paths {
        for operation in [&mut item.get, &mut item.post, &mut item.delete].into_iter().flatten() {
            operation.responses.responses.insert("default".into(), failure.clone().into());
            operation.security = Some(match path.as_str() {
                "/healthz" | "/readyz" | "/ppsp" => Vec::new(),
                // These have a key or the token in a place of their own.
                _ if ["/seed/", "/hdhr/", "/live/", "/timeshift/"]
                    .iter()
                    .any(|it| path.starts_with(it))
                    || path.ends_with(".php") =>
                {
                    Vec::new()
                }
                _ if path.starts_with("/api/") => vec![needs("control")],
                _ => {
                    vec![needs("viewing_in_url"), needs("viewing"), SecurityRequirement::default()]
                }
            });
        }
    }
    description.to_json().unwrap_or_default()
}
