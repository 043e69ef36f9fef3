//! Implements Ballista's gRPC traits without `async_trait`.
//!
//! That macro gives each method lifetime bounds, under which the compiler proves anew that DataFusion's plans and
//! sessions are `Send`. It takes some ten seconds a method, so these futures are boxed in functions with no bounds.

use tonic::{Response, Status};

pub(super) type Reply<T> = Result<Response<T>, Status>;

/// Passes each call on to the service's own `async fn` of the same name.
macro_rules! serve {
    ($service:ty; $($call:ident($request:ty) -> $reply:ty;)*) => {$(
        fn $call<'a, 'b>(&'a self, request: Request<$request>) -> BoxFuture<'b, Reply<$reply>>
        where
            'a: 'b,
        {
            fn boxed(service: &$service, request: Request<$request>) -> BoxFuture<'_, Reply<$reply>> {
                Box::pin(service.$call(request))
            }
            boxed(self, request)
        }
    )*};
}

/// Answers each call with the same refusal.
macro_rules! refuse {
    ($reason:literal; $($call:ident($request:ty) -> $reply:ty;)*) => {$(
        fn $call<'a, 'b>(&'a self, _: Request<$request>) -> BoxFuture<'b, Reply<$reply>>
        where
            'a: 'b,
        {
            Box::pin(std::future::ready(Err(Status::unimplemented($reason))))
        }
    )*};
}

pub(super) use {refuse, serve};
