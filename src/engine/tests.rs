use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::prelude::SessionContext;
use datafusion_proto::physical_plan::DefaultPhysicalExtensionCodec;
use futures::TryStreamExt;

use super::*;

async fn embedded() -> Engine {
    start(EngineOptions { threads: Some(2), ..Default::default() }).await
}

async fn start(options: EngineOptions) -> Engine {
    let extensions =
        Extensions { functions: |_, _| Ok(()), codec: Arc::new(DefaultPhysicalExtensionCodec {}) };
    Engine::start(options, extensions).await.unwrap()
}

#[tokio::test]
async fn each_state_has_its_own_tables_and_its_plans_run() {
    let engine = embedded().await;
    let session = SessionContext::new_with_state(engine.state());
    session.sql("CREATE VIEW numbers AS SELECT * FROM generate_series(1, 100)").await.unwrap();
    assert!(!SessionContext::new_with_state(engine.state()).table_exist("numbers").unwrap());

    let query = session.sql("SELECT sum(value) FROM numbers").await.unwrap();
    let plan = query.create_physical_plan().await.unwrap();
    let stream = engine.execute(plan, &session.copied_config()).await.unwrap();
    let batches: Vec<_> = stream.try_collect().await.unwrap();
    assert!(pretty_format_batches(&batches).unwrap().to_string().contains("5050"));
}

#[tokio::test]
async fn scratch_is_made_on_demand_and_goes_when_dropped() {
    let engine = embedded().await;
    let scratch = engine.scratch(&Location::parse("/unused").unwrap());
    scratch.location().join("part").write(engine.runtime(), "rows".into()).await.unwrap();
    let folder = scratch.location().local_path().unwrap();
    assert!(folder.join("part").exists());
    drop(scratch);
    engine.shutdown().await;
    assert!(!folder.exists());
}

#[tokio::test]
async fn pruning_takes_abandoned_scratch_only() {
    let (engine, temporary) = (embedded().await, tempfile::tempdir().unwrap());
    let near = Location::local(temporary.path()).unwrap();
    let live = Scratch::new(scratch::shared_folder(&near), Arc::clone(engine.runtime()), Arc::default());
    let files = [
        live.location().join("part"),
        scratch::shared_folder(&near).join("part"),
        near.join("_scratch/mine/a"),
    ];
    for file in &files {
        file.write(engine.runtime(), "rows".into()).await.unwrap();
    }
    assert!(engine.prune_scratch(&near).await.unwrap() >= 1);
    assert_eq!(files.map(|file| file.local_path().unwrap().exists()), [true, false, true]);
}

#[tokio::test]
async fn two_engines_keep_their_own_threads_and_memory() {
    let mut engines = Vec::new();
    for (threads, bytes) in [(1, 1 << 28), (3, 1 << 30)] {
        let options =
            EngineOptions { threads: Some(threads), memory_limit: Some(bytes), ..Default::default() };
        engines.push((start(options).await, threads, bytes));
    }
    for (engine, threads, bytes) in engines {
        let on_a_worker = engine.0.workers.handle().spawn(async { dgp_math::internal::threads() });
        assert_eq!(on_a_worker.await.unwrap(), threads);
        assert!(
            matches!(engine.runtime().memory_pool.memory_limit(), MemoryLimit::Finite(pool) if pool == bytes / 2)
        );
    }
}
