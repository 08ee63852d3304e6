"""First words for synthetic text. The model finishes each, so one opener gives many subjects."""


def _each(text: str) -> tuple[str, ...]:
    return tuple(opener.strip() for opener in text.split("|"))


OF_REQUESTS = _each("""
    What is | What is the | What is a | What are | What are the | What are some | What was the
    | What does | What do | What causes | What happens when | What kind of | What is the name of the
    | What is the difference between | What is the meaning of | What is the main | What is the best
    | What country | What city | What animal | What year did | What language | What food
    | Who is | Who was | Who was the | Who invented | Who discovered | Who won the | Who founded
    | Where is | Where is the | Where do | Where can I | Where was | When did | When was the
    | When is | Which | Which is | Which of the | Which country | Which is the largest
    | Why is | Why do | Why did | Why are | Why does the | How many | How much | How long does
    | How far is | How do I | How do you | How does | How does a | How can I | How is | How are
    | Is | Is it true that | Is the | Are | Do | Does the | Can you | Can you explain
    | Can you help me | Could you suggest | Should I | Explain | Explain how | Explain why
    | Describe | Describe the | Define | Tell me about | Tell me about the | Tell me a | Name a
    | Name the | Name three | List | List five | Give me | Give an example of | Give me tips for
    | Compare | Suggest a | Recommend a | Summarize the | Write a | Write a short
    | Write a poem about
    | Write an email to | Write a story about | Write a Python function that | Translate
    | Rewrite this sentence: | Calculate | Solve | If I have | I need | I want to | I am | My
    | Hello, | Hi! | Please | In one sentence, | In history, | In biology, | In physics,
    | In geography, | In music, | In cooking, | In sports, | In computing,
""")

ABOUT_A_TEXT = _each("""
    What is this about? | Summarize this. | Put this in simpler words. | Continue this text.
    | Ask a question about this, and answer it. | Which facts does this give? | Give this a title.
    | Tell me more about this subject.
""")

OF_PROSE = _each("""
    The | A | In | It | This | We | I | When | There | If | For | After | On | As | One | He | She
    | They | You | Our | Many | Some | At | By | During | Although | According to | Last year
    | The first | The city | The company | The game | The film | The study | The government
    | Researchers | Police | Students | How to | Here are | Welcome to | Once | Most | Every
""")
