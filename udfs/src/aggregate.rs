//! What every aggregate shares: a group's state is one binary value, and so is its result.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, LargeBinaryBuilder};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Documentation, EmitTo, GroupsAccumulator, Signature,
    Volatility,
};
use dgp_math::internal::{Block, Neighbourhood, RowBag, Sums};

use crate::arguments::{Kind, Outcome, Row, coerce, refusal};

/// An aggregate. One value of it serves all the groups of a partition, and may remember work.
pub(crate) trait Aggregate: Default + Send + Sync + 'static {
    const NAME: &str;
    const ARGUMENTS: &[Kind];
    type State: State;

    fn documentation(&self) -> Option<&Documentation>;

    fn update(&mut self, state: &mut Self::State, row: &Row) -> Outcome;
}

/// One group's mergeable state.
pub(crate) trait State: Default + Send + Sync + 'static {
    fn absorb(&mut self, packed: &[u8]) -> Outcome;

    fn partial(&mut self) -> Outcome<Vec<u8>>;

    fn result(&mut self) -> Outcome<Vec<u8>> {
        self.partial()
    }

    fn heap_bytes(&self) -> usize;
}

impl State for Sums {
    fn absorb(&mut self, packed: &[u8]) -> Outcome {
        self.merge(packed)
    }

    fn partial(&mut self) -> Outcome<Vec<u8>> {
        Ok(self.to_bytes())
    }

    fn heap_bytes(&self) -> usize {
        self.bytes()
    }
}

impl State for RowBag {
    fn absorb(&mut self, packed: &[u8]) -> Outcome {
        dgp_math::Expert::read_all(packed)?.iter().try_for_each(|part| self.extend(part))
    }

    fn partial(&mut self) -> Outcome<Vec<u8>> {
        Ok(self.to_bytes())
    }

    fn heap_bytes(&self) -> usize {
        self.bytes()
    }
}

impl State for Block {
    fn absorb(&mut self, packed: &[u8]) -> Outcome {
        self.extend(Self::from_bytes(packed)?)
    }

    fn partial(&mut self) -> Outcome<Vec<u8>> {
        self.to_bytes()
    }

    fn heap_bytes(&self) -> usize {
        self.bytes()
    }
}

impl State for Neighbourhood {
    fn absorb(&mut self, packed: &[u8]) -> Outcome {
        self.merge(packed)
    }

    fn partial(&mut self) -> Outcome<Vec<u8>> {
        Ok(self.state())
    }

    fn result(&mut self) -> Outcome<Vec<u8>> {
        Ok(self.pack())
    }

    fn heap_bytes(&self) -> usize {
        self.bytes()
    }
}

pub(crate) fn udaf<A: Aggregate>(memory_limit: usize) -> AggregateUDF {
    Adapter {
        function: A::default(),
        signature: Signature::user_defined(Volatility::Immutable),
        memory_limit,
    }
    .into()
}

struct Adapter<A> {
    function: A,
    signature: Signature,
    memory_limit: usize,
}

impl<A: Aggregate> fmt::Debug for Adapter<A> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(A::NAME)
    }
}

impl<A> PartialEq for Adapter<A> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<A> Eq for Adapter<A> {}

impl<A: Aggregate> Hash for Adapter<A> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        A::NAME.hash(state);
    }
}

impl<A: Aggregate> AggregateUDFImpl for Adapter<A> {
    fn name(&self) -> &str {
        A::NAME
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        coerce(A::NAME, A::ARGUMENTS, given)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::LargeBinary)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format_state_name(args.name, "state"), DataType::LargeBinary, true))])
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if args.is_distinct {
            return datafusion::common::plan_err!("{} does not take DISTINCT", A::NAME);
        }
        Ok(Box::new(Groups::<A>::with_groups(1, self.memory_limit)))
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        !args.is_distinct
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Groups::<A>::with_groups(0, self.memory_limit)))
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.function.documentation()
    }
}

/// The states of a partition's groups. A group that has seen no row gives NULL.
struct Groups<A: Aggregate> {
    function: A,
    states: Vec<Option<A::State>>,
    heap_bytes: usize,
    memory_limit: usize,
}

impl<A: Aggregate> fmt::Debug for Groups<A> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} of {} groups", A::NAME, self.states.len())
    }
}

type Emit<S> = fn(&mut S) -> Outcome<Vec<u8>>;

impl<A: Aggregate> Groups<A> {
    fn with_groups(count: usize, memory_limit: usize) -> Self {
        Self {
            function: A::default(),
            states: (0..count).map(|_| None).collect(),
            heap_bytes: 0,
            memory_limit,
        }
    }

    fn change(&mut self, group: usize, change: impl FnOnce(&mut A, &mut A::State) -> Outcome) -> Result<()> {
        let state = self.states[group].get_or_insert_default();
        self.heap_bytes -= state.heap_bytes();
        let outcome = change(&mut self.function, state);
        self.heap_bytes += state.heap_bytes();
        outcome.map_err(|error| refusal(A::NAME, error))
    }

    fn emit(&mut self, emit_to: EmitTo, emit: Emit<A::State>) -> Result<ArrayRef> {
        let mut out = LargeBinaryBuilder::new();
        for state in emit_to.take_needed(&mut self.states) {
            self.heap_bytes -= state.as_ref().map_or(0, State::heap_bytes);
            out.append_option(
                state
                    .map(|mut state| emit(&mut state))
                    .transpose()
                    .map_err(|error| refusal(A::NAME, error))?,
            );
        }
        Ok(Arc::new(out.finish()))
    }

    /// The one group's value, leaving its state in place for a window to go on with.
    fn peek(&mut self, emit: Emit<A::State>) -> Result<ScalarValue> {
        let mut packed = None;
        if self.states[0].is_some() {
            self.change(0, |_, state| emit(state).map(|bytes| packed = Some(bytes)))?;
        }
        Ok(ScalarValue::LargeBinary(packed))
    }
}

impl<A: Aggregate> GroupsAccumulator for Groups<A> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.states.resize_with(total, || None);
        let limit = self.memory_limit;
        for (index, &group) in groups.iter().enumerate() {
            if filter.is_none_or(|filter| filter.is_valid(index) && filter.value(index)) {
                self.change(group, |function, state| {
                    function.update(state, &Row::new(values, index)?.within(limit))
                })?;
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, values: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.states.resize_with(total, || None);
        for (packed, &group) in values[0].as_binary::<i64>().iter().zip(groups) {
            if let Some(packed) = packed {
                self.change(group, |_, state| state.absorb(packed))?;
            }
        }
        Ok(())
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        self.emit(emit_to, State::result)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.emit(emit_to, State::partial)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let (mut alone, groups): (_, Vec<usize>) =
            (Self::with_groups(0, self.memory_limit), (0..values[0].len()).collect());
        GroupsAccumulator::update_batch(&mut alone, values, &groups, filter, groups.len())?;
        GroupsAccumulator::state(&mut alone, EmitTo::All)
    }

    fn size(&self) -> usize {
        self.heap_bytes + self.states.capacity() * size_of::<Option<A::State>>()
    }
}

impl<A: Aggregate> Accumulator for Groups<A> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        GroupsAccumulator::update_batch(self, values, &vec![0; values[0].len()], None, 1)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        GroupsAccumulator::merge_batch(self, states, &vec![0; states[0].len()], 1)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.peek(State::result)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.peek(State::partial)?])
    }

    fn size(&self) -> usize {
        GroupsAccumulator::size(self)
    }
}
