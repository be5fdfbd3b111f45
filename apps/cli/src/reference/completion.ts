import { COMMANDS, COMMAND_NAMES, type CommandName } from '#settings/commands';
import { ALL_OPTIONS, longName, optionsOf, type NamedOption } from '#settings/lookup';

import { commandsIn, helpOf } from './help.js';

const FIRST_WORDS = COMMAND_NAMES.filter((name) => COMMANDS[name].group !== 'fleet');
const WITH_VALUE = ALL_OPTIONS.filter(({ shown }) => shown !== undefined);

function spellings({ name, short }: NamedOption): string[] {
  return [`--${longName(name)}`, ...(short ? [`-${short}`] : [])];
}

/** The fixed words that may follow a command: its fleet commands, or those in its operands. */
function wordsAfter(command: CommandName): string[] {
  if (command === 'fleet') return commandsIn('fleet').map((name) => name.slice('fleet '.length));
  return COMMANDS[command].operands?.match(/[a-z]+/g) ?? [];
}

/**
 * A function for both bash and zsh. Its arguments are the words so far, the one being typed last, and
 * it prints what may stand there. Where it prints nothing, the shell offers files.
 */
function candidatesFunction(): string {
  const pattern = (option: NamedOption): string => spellings(option).join('|');
  const commandCase = (name: CommandName): string => {
    const flags = optionsOf(name).map((option) => spellings(option)[0]);
    return `    '${name}') flags='${flags.join(' ')}' others='${wordsAfter(name).join(' ')}' ;;`;
  };
  return `_pgmuster_candidates() {
  local name='' wanting='' flags='--help --version' others=''
  while [ $# -gt 1 ]; do
    if [ -n "$wanting" ]; then
      [ "$1" = '=' ] || wanting=''
    else
      case $1 in
        ${WITH_VALUE.map(pattern).join('|')}) wanting=$1 ;;
        -*) ;;
        *) case $name in '') name=$1 ;; fleet) name="fleet $1" ;; esac ;;
      esac
    fi
    shift
  done
  case $wanting in
    '') ;;
${WITH_VALUE.filter(({ type }) => type.choices)
  .map((option) => `    ${pattern(option)}) echo '${option.type.choices!.join(' ')}' && return ;;`)
  .join('\n')}
    *) return ;;
  esac
  case $name in
    '') others='${FIRST_WORDS.join(' ')} help' ;;
    help) others='${FIRST_WORDS.join(' ')}' ;;
${COMMAND_NAMES.map(commandCase).join('\n')}
  esac
  case $1 in -*) echo "$flags" ;; *) echo "$others" ;; esac
}`;
}

function bash(): string {
  return `${candidatesFunction()}
_pgmuster() {
  # bash makes a word of its own of the "=" in --option=value.
  local typed=\${COMP_WORDS[COMP_CWORD]#=}
  local candidates=$(_pgmuster_candidates "\${COMP_WORDS[@]:1:COMP_CWORD-1}" "$typed")
  mapfile -t COMPREPLY < <(compgen -W "$candidates" -- "$typed")
}
complete -o default -F _pgmuster pgmuster
`;
}

function zsh(): string {
  return `#compdef pgmuster
${candidatesFunction()}
_pgmuster() {
  local -a before=("\${(@)words[2,CURRENT-1]}")
  if compset -P 1 '--*='; then before+=("\${IPREFIX%=}"); fi
  local candidates=$(_pgmuster_candidates "\${before[@]}" "$PREFIX")
  if [ -n "$candidates" ]; then compadd -- \${=candidates}; else _files; fi
}
if [ "$funcstack[1]" = _pgmuster ]; then _pgmuster "$@"; else compdef _pgmuster pgmuster; fi
`;
}

function fish(): string {
  const quote = (text: string): string => `'${text.replace(/['\\]/g, '\\$&')}'`;
  const lines = COMMAND_NAMES.flatMap((name) => {
    const isHere = `complete -c pgmuster -n ${quote(`_pgmuster_is ${name}`)}`;
    const words = wordsAfter(name);
    const options = optionsOf(name).map((option) => {
      const { short, shown, type } = option;
      const values = type.choices ? ` -x -a ${quote(type.choices.join(' '))}` : shown ? ' -r' : '';
      return `${isHere} -l ${longName(option.name)}${short ? ` -s ${quote(short)}` : ''}${values} -d ${quote(helpOf(option, name))}`;
    });
    return [...(words.length > 0 ? [`${isHere} -f -a ${quote(words.join(' '))}`] : []), ...options];
  });

  return `function _pgmuster_is
    set -l name
    set -l wanting 0
    for word in (commandline -opc)[2..]
        if test $wanting = 1
            set wanting 0
        else if contains -- $word ${WITH_VALUE.flatMap(spellings).join(' ')}
            set wanting 1
        else if not string match -q -- '-*' $word; and contains -- "$name" '' fleet
            set -a name $word
        end
    end
    test "$name" = "$argv"
end
${FIRST_WORDS.map((name) => `complete -c pgmuster -n _pgmuster_is -f -a ${name} -d ${quote(COMMANDS[name].summary)}`).join('\n')}
${lines.join('\n')}
`;
}

export const COMPLETIONS = new Map([
  ['bash', bash],
  ['zsh', zsh],
  ['fish', fish],
]);
