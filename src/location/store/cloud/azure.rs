//! Two requests that `object_store` lacks. Each is made by changing one that it has.

use http::header::AUTHORIZATION;
use http::{HeaderValue, Method};
use object_store::azure::{AzureAuthorizer, AzureCredentialProvider, MicrosoftAzure};
use object_store::client::HttpRequest;

use super::answers::text;

type Change = fn(&mut HttpRequest);

/// For a `head`. The library deletes only by Blob Batch, which OneLake does not have.
pub const DELETE: Change = |it| *it.method_mut() = Method::DELETE;

/// For the end of an upload in parts, to which the library gives no attributes.
pub const NO_CACHE: Change = |it| {
    let value = HeaderValue::from_static("no-cache");
    it.headers_mut().insert("x-ms-blob-cache-control", value);
};

tokio::task_local! {
    static WANTED: (Change, AzureCredentialProvider);
}

pub async fn changed<R>(store: &MicrosoftAzure, change: Change, job: impl Future<Output = R>) -> R {
    WANTED
        .scope((change, store.credentials().clone()), job)
        .await
}

pub async fn apply_change(request: &mut HttpRequest) -> object_store::Result<()> {
    // A request for a token has no version.
    if let Ok((change, credentials)) = WANTED.try_with(Clone::clone)
        && request.headers().contains_key("x-ms-version")
    {
        change(request);
        // Only an account's key signs the method and the headers.
        let signature =
            text(request.headers(), "authorization").and_then(|it| it.strip_prefix("SharedKey "));
        if let Some(account) = signature
            .and_then(|it| it.split(':').next())
            .map(String::from)
        {
            request.headers_mut().remove(AUTHORIZATION);
            let key = credentials.get_credential().await?;
            AzureAuthorizer::new(&key, &account).try_authorize(request)?;
        }
    }
    Ok(())
}
