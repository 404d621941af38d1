"""The methods of search. Each phase keeps its own state, and sees no other phase's."""
