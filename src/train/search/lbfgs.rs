//! argmin's L-BFGS, with its Wolfe line search, turned inside out so that async code can drive it.

use std::cell::RefCell;
use std::sync::mpsc;

use argmin::core::{CostFunction, Error, Executor, Gradient};
use argmin::solver::linesearch::MoreThuenteLineSearch;
use argmin::solver::quasinewton::LBFGS;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

/// How many past steps shape the next one.
const MEMORY: usize = 20;

/// A cost and its gradient.
type Answer = (f64, Vec<f64>);

/// A minimisation that asks for one point at a time. Dropping it ends its thread.
pub(super) struct Search {
    questions: UnboundedReceiver<Vec<f64>>,
    answers: mpsc::Sender<Answer>,
    thread: std::thread::JoinHandle<bool>,
}

impl Search {
    pub(super) fn begin(start: Vec<f64>, iterations: u64) -> Self {
        let ((ask, questions), (answers, hear)) = (unbounded_channel(), mpsc::channel());
        let thread = std::thread::spawn(move || {
            let problem = Remote { ask, hear, last: RefCell::default() };
            let solver = LBFGS::new(MoreThuenteLineSearch::new(), MEMORY);
            let outcome = Executor::new(problem, solver)
                .configure(|state| state.param(start).max_iters(iterations))
                .run();
            outcome.is_ok_and(|outcome| outcome.state.iter >= iterations)
        });
        Self { questions, answers, thread }
    }

    /// The next point to evaluate, or `None` when the search has ended.
    pub(super) async fn question(&mut self) -> Option<Vec<f64>> {
        self.questions.recv().await
    }

    pub(super) fn answer(&self, cost: f64, gradient: Vec<f64>) {
        // If the search has ended, the next question says so.
        self.answers.send((cost, gradient)).ok();
    }

    /// After the last question: whether the limit on iterations is what ended the search.
    pub(super) fn ran_out(self) -> bool {
        self.thread.join().unwrap_or(false)
    }
}

struct Remote {
    ask: UnboundedSender<Vec<f64>>,
    hear: mpsc::Receiver<Answer>,
    /// argmin asks for a point's cost and its gradient separately.
    last: RefCell<Option<(Vec<f64>, Answer)>>,
}

impl Remote {
    fn at(&self, point: &[f64]) -> Result<Answer, Error> {
        if let Some((_, answer)) = self.last.borrow().as_ref().filter(|(known, _)| known == point) {
            return Ok(answer.clone());
        }
        if point.iter().any(|coordinate| !coordinate.is_finite()) {
            return Err(Error::msg("the search left the finite numbers"));
        }
        self.ask.send(point.to_vec())?;
        let answer = self.hear.recv()?;
        self.last.replace(Some((point.to_vec(), answer.clone())));
        Ok(answer)
    }
}

impl CostFunction for Remote {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, point: &Vec<f64>) -> Result<f64, Error> {
        Ok(self.at(point)?.0)
    }
}

impl Gradient for Remote {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, point: &Vec<f64>) -> Result<Vec<f64>, Error> {
        Ok(self.at(point)?.1)
    }
}
